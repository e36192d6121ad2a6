"""The peers' side of benchmarks.speed. It runs in their own environments, so it imports nothing of ours.

python peers.py NAME JOB.npz prints the least seconds that one unit of work took, and the answer.
"""

import json
import sys
import time
import warnings

import numpy as np


def best(work, units, repeats=3):
    """`work` sets itself up, and returns the function to be timed, which returns the answer."""
    times = []
    for _ in range(repeats):
        timed = work()
        began = time.perf_counter()
        answer = timed()
        times.append((time.perf_counter() - began) / units)
    return min(times), np.asarray(answer).tolist()


def particles_step(job):
    import particles
    from particles import distributions, state_space_models

    class Wear(state_space_models.StateSpaceModel):
        def PX0(self):
            return distributions.MvNormal(job["start"], job["start_sd"], np.eye(2))

        def PX(self, t, xp):
            return distributions.MvNormal(
                np.column_stack([xp[:, 0] + xp[:, 1], xp[:, 1]]), job["jitter"], np.eye(2)
            )

        def PY(self, t, xp, x):
            return distributions.Normal(x[:, 0], float(job["noise"]))

    def work():
        smc = particles.SMC(fk=state_space_models.Bootstrap(Wear(), job["readings"]), N=500, collect="off")
        return lambda: smc.run() or smc.W @ smc.X[:, 0]

    np.random.seed(0)  # noqa: NPY002 - it draws from the global generator
    return best(work, len(job["readings"]))


def _progpy_model(job):
    from progpy import PrognosticsModel

    class Wear(PrognosticsModel):
        inputs, states, outputs, events = [], ["level", "rate"], ["level"], ["worn"]
        is_vectorized = True

        def next_state(self, x, u, dt):
            return self.StateContainer(np.array([x["level"] + x["rate"] * dt, x["rate"]]))

        def output(self, x):
            return self.OutputContainer(np.array([x["level"]]))

        def event_state(self, x):
            return {"worn": 1 - x["level"]}

    np.random.seed(0)  # noqa: NPY002
    return Wear(process_noise=dict(zip(Wear.states, job["jitter"], strict=True)))


def progpy_step(job):
    from filterpy.monte_carlo import systematic_resample
    from progpy.state_estimators import ParticleFilter
    from progpy.uncertain_data import MultivariateNormalDist

    model = _progpy_model(job)

    def work():
        start = MultivariateNormalDist(model.states, job["start"], np.diag(job["start_sd"] ** 2))
        options = {"measurement_noise": {"level": float(job["noise"])}, "resample_fcn": systematic_resample}
        estimator = ParticleFilter(model, start, num_particles=500, t0=-1, **options)

        def timed():
            for step, reading in enumerate(job["readings"]):
                estimator.estimate(step, {}, {"level": reading})
            return estimator.particles["level"].mean()

        return timed

    return best(work, len(job["readings"]))


def progpy_life(job):
    from progpy.predictors import MonteCarlo
    from progpy.uncertain_data import UnweightedSamples

    model = _progpy_model(job)
    cloud = UnweightedSamples([dict(zip(model.states, particle, strict=True)) for particle in job["cloud"]])

    def timed():
        found = MonteCarlo(model).predict(
            cloud, lambda t, x=None: model.InputContainer({}), dt=1, n_samples=500
        )
        return np.median(found.time_of_event.key("worn"))

    return best(lambda: timed, 1, repeats=2)


def _hmm(job):
    from hmmlearn.hmm import GaussianHMM

    model = GaussianHMM(3, "full", implementation="scaling")
    model.startprob_, model.transmat_, model.means_, model.covars_ = (
        job["start"],
        job["moves"],
        job["means"],
        job["covariances"],
    )
    return model


def hmmlearn_sample(job):
    def timed():
        model = _hmm(job)
        for row in job["rows"]:
            p = model.predict_proba(row[None])[0]
            model.startprob_ = p @ job["moves"]
        return p

    return best(lambda: timed, len(job["rows"]))


def hmmlearn_block(job):
    model = _hmm(job)
    return best(lambda: lambda: model.score(job["rows"]), len(job["rows"]))[0], model.predict_proba(
        job["rows"]
    )[-1].tolist()


def filterpy_imm(job):
    from filterpy.kalman import IMMEstimator, KalmanFilter

    d = job["rows"].shape[1]

    def work():
        filters = []
        for centre, (stationary, transition, innovation) in zip(
            job["centres"], job["laws"].swapaxes(0, 1), strict=True
        ):
            one = KalmanFilter(d, d, dim_u=1)
            one.x, one.P, one.F, one.Q = centre[:, None].copy(), stationary.copy(), transition, innovation
            one.H, one.R, one.B = np.eye(d), 1e-4 * np.eye(d), (centre - transition @ centre)[:, None]
            filters.append(one)
        imm = IMMEstimator(filters, np.full(3, 1 / 3), job["switches"])

        def timed():
            for row in job["rows"]:
                imm.predict(np.ones((1, 1)))
                imm.update(row)
            return imm.x[:, 0]

        return timed

    return best(work, len(job["rows"]))


def river_tree(job):
    from river.tree import HoeffdingAdaptiveTreeClassifier

    stream = [(dict(enumerate(row[:-1])), row[-1]) for row in job["rows"].tolist()]

    def timed():
        tree, wrong = HoeffdingAdaptiveTreeClassifier(seed=0), 0
        for inputs, label in stream:
            wrong += tree.predict_one(inputs) != label
            tree.learn_one(inputs, label)
        return wrong / len(stream)

    return best(lambda: timed, len(stream))


def numpy_classifier(job):
    def chance(weights, inputs):
        hidden = 1 / (1 + np.exp(-(weights[:, :12].reshape(-1, 2, 6) @ inputs)))
        return 1 / (1 + np.exp(-(weights[:, 12] + (weights[:, 13:] * hidden).sum(axis=1))))

    def timed():
        rng, wrong = np.random.default_rng(0), 0
        weights = rng.normal(0, 10**0.5, (500, 15))
        for inputs, label in zip(
            np.insert(job["rows"][:, :-1], 0, 1, axis=1), job["rows"][:, -1], strict=True
        ):
            wrong += (chance(weights, inputs).mean() > 0.5) != label
            proposed = weights + 0.2 * rng.standard_normal(weights.shape)
            fits = np.abs(1 - label - chance(proposed, inputs))
            parents = np.minimum(
                np.searchsorted(np.cumsum(fits / fits.sum()), (np.arange(500) + rng.random()) / 500), 499
            )
            candidates = weights[parents] + 0.2 * rng.standard_normal(weights.shape)
            moved = rng.random(500) * fits[parents] < np.abs(1 - label - chance(candidates, inputs))
            weights = np.where(moved[:, None], candidates, proposed[parents])
        return wrong / len(job["rows"])

    return best(lambda: timed, len(job["rows"]))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(json.dumps(globals()[sys.argv[1]](dict(np.load(sys.argv[2])))))
