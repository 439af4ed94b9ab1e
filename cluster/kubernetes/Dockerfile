# From the top of the checkout: docker build -f cluster/kubernetes/Dockerfile -t mqdist .
FROM python:3.12-slim

COPY pyproject.toml README.md LICENSE /source/
COPY mqdist /source/mqdist
RUN pip install --no-cache-dir "/source[s3,calendars]" bokeh && useradd --uid 1000 -m mqdist

# Keep freed arrays in the process: faulting their pages in again is slow.
ENV MALLOC_TRIM_THRESHOLD_=268435456 MALLOC_MMAP_THRESHOLD_=16777216
USER 1000
WORKDIR /home/mqdist
CMD ["mqdist", "--help"]
