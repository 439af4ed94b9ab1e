"""The plain-host recipe on five hosts, with TLS and a store on S3, while the network fails."""

import time
from contextlib import ExitStack, contextmanager

import fsspec

from tests.drills.twins import SETTINGS, Twins, sh
from tests.execution.support import RECIPES, S3Server, finished, logged, started, wait_for

HOSTS = {
    name: f"10.77.0.{n}" for n, name in enumerate(["head", "one", "two", "driver", "s3"], start=2)
}
SCHEDULER = f"tls://{HOSTS['head']}:8786"
DELAY_MS, JITTER_MS = 100, 30


def on(host):
    return ["ip", "netns", "exec", host]


def make_network():
    sh("ip link add lan up type bridge")
    sh("ip address add 10.77.0.1/24 dev lan")
    for host, address in HOSTS.items():
        sh("ip netns add", host)
        sh(f"ip link add to-{host} up master lan type veth peer name eth0 netns {host}")
        for step in (f"address add {address}/24 dev eth0", "link set eth0 up", "link set lo up"):
            sh("ip -n", host, step)


@contextmanager
def cut(host, peer="10.77.0.0/24"):
    """Packets vanish, in both directions."""
    rules = f"""table ip cut {{
        chain in {{ type filter hook input priority 0; ip saddr {peer} drop; }}
        chain out {{ type filter hook output priority 0; ip daddr {peer} drop; }}
    }}"""
    sh(*on(host), "nft -f -", input=rules)
    try:
        yield
    finally:
        sh(*on(host), "nft delete table ip cut")


@contextmanager
def delayed(host, folder):
    """Through a user-space wire, as not every kernel has netem."""
    sh("ip link add detour up type bridge")
    for tap, bridge in {"near": "detour", "far": "lan"}.items():
        sh("ip tuntap add mode tap", tap)
        sh("ip link set", tap, "up master", bridge)
    hub = f"sleep infinity | vde_switch --hub --tap near --sock {folder}/hub"
    wire = f"sleep infinity | wirefilter -v {folder}/hub:tap://far -d {DELAY_MS}+{JITTER_MS}"
    with started(["sh", "-c", hub], folder / "hub.log") as process:
        wait_for((folder / "hub" / "ctl").exists, process)
        with started(["sh", "-c", wire], folder / "wire.log"):
            sh(f"ip link set to-{host} master detour")
            try:
                yield
            finally:
                sh(f"ip link set to-{host} master lan")


class Site:
    def __init__(self, folder, stack):
        self.folder, self.stack, self.twins = folder, stack, Twins(folder)
        sh(RECIPES / "hosts/make-certificates.sh", folder / "tls")
        self.variables = {"DASK_CONFIG": folder / "tls", "DASK_TEMPORARY_DIRECTORY": folder}
        self.s3 = stack.enter_context(S3Server.started(folder, HOSTS["s3"], on("s3")))
        options = {"endpoint_url": self.s3.url, "key": "drill", "secret": "not-a-real-one"}
        fsspec.filesystem("s3", **options).mkdir("bucket")
        self.twins.struck.store_at("s3://bucket/store", options, SETTINGS)
        self.start("head", "scheduler.sh", HOSTS["head"], "(Scheduler at)")
        for host in ("one", "two"):
            self.start_worker(host)

    def start(self, host, script, argument, ready, *options):
        log = self.folder / f"{host}-{time.monotonic_ns()}.log"
        command = [*on(host), RECIPES / "hosts" / script, argument, *options]
        logged(log, ready, self.stack.enter_context(started(command, log, self.variables)))

    def start_worker(self, host):
        self.start(host, "worker.sh", SCHEDULER, "(Registered to)", "--nworkers", 1)

    def driver(self, host="driver"):
        options = {"prefix": on(host), "variables": self.variables}
        return self.twins.struck.start("--scheduler", SCHEDULER, **options)

    def run(self, host="driver"):
        start = time.monotonic()
        with self.driver(host) as driver:
            self.expect(driver, 0)
        self.twins.assert_caught_up()
        return time.monotonic() - start

    def expect(self, driver, *codes):
        out, err = driver.communicate(timeout=1800)
        assert driver.returncode in codes and "Traceback" not in err, (driver.returncode, out, err)
        return driver.returncode

    def cut_a_worker(self, request):
        self.twins.next_night(30, correct=0, stretch=1 + len(self.twins.delivered) / 50)
        with ExitStack() as stack:
            with self.s3.fault(request, hold=True):
                driver = stack.enter_context(self.driver())
                address = self.s3.held(driver)
                (host,) = (name for name in ("one", "two") if HOSTS[name] == address)
                stack.enter_context(cut(host))
                start = time.monotonic()
            self.expect(driver, 0)
            seconds = time.monotonic() - start
        self.twins.assert_caught_up()
        self.start_worker(host)
        return f"a worker was cut off at {request}: the run ended with 0 after {seconds:.0f} s"

    def delay_a_worker(self):
        self.twins.next_night(30)
        with delayed("one", self.folder):
            connect = f"import socket; socket.create_connection(('{HOSTS['head']}', 8786))"
            timed = f"import timeit; print(min(timeit.repeat({connect!r}, number=1, repeat=3)))"
            with started([*on("one"), "python", "-c", timed]) as probe:
                round_trip = 1e3 * float(finished(probe).out)
            assert round_trip > 2 * (DELAY_MS - JITTER_MS)
            seconds = self.run()
        return f"a worker's round trip took {round_trip:.0f} ms: the run took {seconds:.0f} s"

    def cut_the_driver(self, request, *, rival):
        """With a `rival`, another host runs two nights before the driver's request arrives."""
        self.twins.next_night(3)
        with ExitStack() as stack:
            with ExitStack() as outage:
                with self.s3.fault(request, hold=True):
                    driver = stack.enter_context(self.driver())
                    assert self.s3.held(driver) == HOSTS["driver"]
                    outage.enter_context(cut("driver", HOSTS["s3"]))
                    self.twins.assert_whole()
                    start = time.monotonic()
                    if rival:
                        self.run("head")
                        self.twins.next_night(3, correct=-1)
                        self.run("head")
                if not rival:
                    driver.wait(1800)
            code = self.expect(driver, 3, 4)
            seconds = time.monotonic() - start
        self.twins.assert_caught_up() if rival else self.twins.assert_whole()
        self.run()
        others = ", and another host took over" if rival else ""
        return f"the driver lost the store at {request}{others}: exit {code} after {seconds:.0f} s"


def drill(folder, _):
    make_network()
    with ExitStack() as stack:
        site = Site(folder, stack)
        yield f"an undisturbed run took {site.run():.0f} s"
        yield site.cut_a_worker("PUT .*/bars/tiles/")
        yield site.cut_a_worker("PUT .*/moments-")
        yield site.delay_a_worker()
        for commit in ("manifest.json", "run.json", "runs.json"):
            yield site.cut_the_driver(f"PUT .*/{commit}", rival=True)
        yield site.cut_the_driver("PUT .*/runs/.*/status/c", rival=False)
    yield "after each fault the store was whole, and the kernels equalled the undisturbed ones"
