"""`python -m inarx`: fit a bundled series, and print the summary and a forecast. With arguments, it is `inarx`."""

import atexit
import gc
import sys

import inarx


def main() -> None:
    roads = inarx.datasets.load("road_deaths")
    print(roads.attrs["description"], f"Source: {roads.attrs['credit']}.\n", sep="\n")
    results = inarx.INAR.from_formula("van_drivers_killed ~ law + fourier(12, 1)", roads, innovation="negbin").fit()
    print(results.summary())
    forecast = results.get_forecast(12, exog={"law": 1})
    print("\nForecast with the law in force, and 90% intervals:")
    print(forecast.summary_frame(alpha=0.1).round(2).to_string())
    print(f"\nThe year's total is at most {forecast.total().quantile(0.95)} with a probability of 95%.")


if __name__ == "__main__":
    # On its way out, Python would spend half a second on searching the libraries' objects for garbage.
    atexit.register(gc.freeze)
    if len(sys.argv) > 1:
        from inarx.cli.main import main as run_command

        sys.exit(run_command())
    main()
