"""Start the real service, fit a simulated trial through the SDK, and score the answer."""

import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

import sidefill
from sidefill.example import Example, simulate_trial


@contextmanager
def running_service(log_path: Path) -> Iterator[str]:
    with tempfile.TemporaryDirectory() as data_dir, log_path.open("w") as log:
        command = [sys.executable, "-m", "sidefill_cli", "serve", "--port=0", "--workers=1"]
        with subprocess.Popen(
            [*command, "--data-dir", data_dir], stdout=subprocess.PIPE, stderr=log, text=True
        ) as service:
            try:
                assert service.stdout is not None
                if not (greeting := service.stdout.readline()):
                    sys.exit(f"The service did not start. See {log_path}.")
                yield next(word for word in greeting.split() if word.startswith("http://"))
            finally:
                service.terminate()
                service.communicate()


def print_scores(trial: Example, result: sidefill.Result) -> None:
    hidden = trial.y.isna().to_numpy()
    print(f"On the {hidden.sum()} held-out cells:")
    for estimate, truth, target, interval in (
        (result.fitted(), trial.signal, "true signal", "credible"),
        (result.completed(), trial.full, "noisy values", "predictive"),
    ):
        error = np.sqrt(((estimate.mean - truth).to_numpy()[hidden] ** 2).mean())
        covered = ((estimate.lower <= truth) & (truth <= estimate.upper)).to_numpy()[hidden].mean()
        print(f"  RMSE {error:.3f} against the {target}; 95% {interval} coverage {covered:.1%}")
    baseline = np.sqrt(((trial.full - trial.y.mean()).to_numpy()[hidden] ** 2).mean())
    print(f"  RMSE {baseline:.3f} against the noisy values, had we filled in column means")


def main(out: Path) -> None:
    out.mkdir(parents=True, exist_ok=True)
    trial = simulate_trial()
    print("Simulated yields of {} wheat lines at {} sites.".format(*trial.y.shape))
    with running_service(out / "service.log") as url, sidefill.Client(url) as client:
        print(f"Fitting at {url} ...")
        result = client.fit(trial.y, trial.x, trial.z, seed=1)
    print(result)
    print_scores(trial, result)
    result.completed().mean.to_csv(out / "completed.csv")
    result.write_report(out / "report.html")
    print(f"Wrote {out / 'completed.csv'} and {out / 'report.html'}. The service has stopped.")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
