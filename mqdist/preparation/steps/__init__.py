"""From prices to series: returns, factor residuals, two normalisations, martingalisation."""
