"""`epijax posterior`: draws from the posterior, by NUTS or particle MCMC."""

from typing import Annotated

import typer

from epijax.cli import options, output, sampling


def posterior(
    model: options.ModelName,
    data: sampling.Data,
    prior: sampling.Prior = None,
    method: Annotated[
        str | None, typer.Option(help="The likelihood, as in `fit`; `particle` for particle MCMC.")
    ] = None,
    draws: Annotated[int, typer.Option(help="Draws to keep from each chain.")] = 1000,
    chains: Annotated[int, typer.Option(help="Chains, which run side by side.")] = 4,
    warmup: Annotated[int, typer.Option(help="Draws that tune each chain.")] = 500,
    thin: Annotated[int | None, typer.Option(help="Steps for each draw.")] = None,
    target_acceptance: Annotated[
        float | None, typer.Option(help="Raise it from 0.8 if NUTS diverges.")
    ] = None,
    particles: Annotated[int | None, typer.Option(help="For `particle`. Default: 500.")] = None,
    dt: sampling.Step = None,
    until: Annotated[str | None, typer.Option(help="For events: when watching ended.")] = None,
    set_: options.Set = None,
    seed: options.Seed = None,
    time: options.TimeColumn = None,
    where: options.Where = None,
    dayfirst: options.DayFirst = None,
    decimal: options.Decimal = None,
    sheet: options.Sheet = None,
    out: sampling.Draws = None,
    plot: sampling.Pairs = None,
    bands: sampling.Bands = None,
    json: options.Json = False,
) -> None:
    """Draw from the posterior of the parameters that have priors."""
    import epijax as ej
    from epijax.cli.models import model_from

    output.check_files([model, data], [out], [plot, bands])
    extras = options.given(
        target_acceptance=target_acceptance, particles=particles, dt=dt, until=options.moment(until)
    )
    result = ej.posterior(
        model_from(model, set_),
        options.table(data, time, where, dayfirst=dayfirst, decimal=decimal, sheet=sheet),
        priors=sampling.priors(prior),
        method=method,
        draws=draws,
        chains=chains,
        warmup=warmup,
        thin=thin,
        seed=seed,
        predictive=bands is not None,
        **extras,
    )
    heading = (
        f"Method {result.attrs['method']}: {chains} × {draws:,} draws, "
        f"{result.attrs['divergences']:,} divergent"
    )
    sampling.report(result, heading, out, plot, bands, json)


def register(app: typer.Typer) -> None:
    app.command()(posterior)
