"""Applied models from posteriordb, each in its original parameterisation.

Each function takes a `Library` and the data, and returns a model without arguments.
"""

import numpy as np

from ..peers.suite import read_data_set


def election88(lib, data):
    """Five crossed effects, three of them with four or five levels. Respondents who are alike share a binomial cell."""
    dist = lib.dist
    groups = {"a": "age", "b": "edu", "c": "age_edu", "d": "state", "e": "region_full"}
    columns = [np.asarray(data[name]) for name in ("black", "female", "v_prev_full", *groups.values())]
    cells, cell = np.unique(np.stack(columns, 1), axis=0, return_inverse=True)
    asked = lib.array(np.bincount(cell.ravel()))
    votes = lib.array(np.bincount(cell.ravel(), np.asarray(data["y"])))
    black, female, previous, *levels = cells.T
    features = lib.array(np.stack([np.ones(len(cells)), black, female, previous, female * black], 1))
    levels = [lib.index(level) for level in levels]

    def model():
        logits = features @ lib.vector("beta", dist.Normal(0.0, 100.0), 5)
        for (site, group), level in zip(groups.items(), levels, strict=True):
            sigma = lib.sample(f"sigma_{site}", dist.Uniform(0.0, 100.0))
            logits = logits + lib.vector(site, dist.Normal(0.0, sigma), data[f"n_{group}"])[level]
        lib.observe(dist.Binomial(asked, logits=logits), votes)

    return model


def radon_slopes(lib, data):
    """Centred, and the slopes are weakly informed: a funnel."""
    dist = lib.dist
    county = lib.index(data["county_idx"])

    def model():
        sigma_y = lib.sample("sigma_y", dist.HalfNormal(1.0))
        sigma_alpha = lib.sample("sigma_alpha", dist.HalfNormal(1.0))
        sigma_beta = lib.sample("sigma_beta", dist.HalfNormal(1.0))
        mu_alpha = lib.sample("mu_alpha", dist.Normal(0.0, 10.0))
        mu_beta = lib.sample("mu_beta", dist.Normal(0.0, 10.0))
        with lib.ppl.plate("counties", data["J"]):
            alpha = lib.sample("alpha", dist.Normal(mu_alpha, sigma_alpha))
            beta = lib.sample("beta", dist.Normal(mu_beta, sigma_beta))
        lib.observe(dist.Normal(alpha[county] + beta[county] * data["floor_measure"], sigma_y), data["log_radon"])

    return model


def lsat(lib, data):
    """A Rasch model: 1,000 students and five questions."""
    dist = lib.dist
    repeats = np.diff(np.asarray(data["culm"]), prepend=0).astype(int)
    answers = lib.array(np.repeat(np.asarray(data["response"]), repeats, 0).T)

    def model():
        alpha = lib.sample("alpha", dist.Normal(0.0, 100.0).expand([data["T"]]).to_event(1))
        beta = lib.sample("beta", dist.HalfNormal(100.0))
        with lib.ppl.plate("students", data["N"], dim=-1):
            theta = lib.sample("theta", dist.Normal(0.0, 1.0))
            with lib.ppl.plate("questions", data["T"], dim=-2):
                lib.sample("y", dist.Bernoulli(logits=beta * theta - alpha[:, None]), obs=answers)

    return model


def surgical(lib, data):
    """Death rates of twelve hospitals, with the vague priors of BUGS."""
    dist = lib.dist

    def model():
        mu = lib.sample("mu", dist.Normal(0.0, 1000.0))
        variance = lib.sample("sigmasq", dist.InverseGamma(0.001, 0.001))
        with lib.ppl.plate("hospitals", data["N"]):
            logits = lib.sample("b", dist.Normal(mu, lib.xp.sqrt(variance)))
            lib.sample("y", dist.Binomial(data["n"], logits=logits), obs=data["r"])

    return model


def glmm_poisson(lib, data):
    """A cubic trend in yearly counts, with an effect for each year."""
    dist = lib.dist

    def model():
        trend = lib.sample("alpha", dist.Uniform(-20.0, 20.0))
        for power in (1, 2, 3):
            trend = trend + lib.sample(f"beta{power}", dist.Uniform(-10.0, 10.0)) * data["year"] ** power
        sigma = lib.sample("sigma", dist.Uniform(0.0, 5.0))
        with lib.ppl.plate("years", data["n"]):
            effect = lib.sample("eps", dist.Normal(0.0, sigma))
            lib.sample("y", dist.Poisson(lib.xp.exp(trend + effect)), obs=data["C"])

    return model


def pilots(lib, data):
    """Two crossed effects, each with its own mean: a funnel along a ridge."""
    dist = lib.dist
    group = lib.index(data["group_id"])
    scenario = lib.index(data["scenario_id"])

    def effects(site, size):
        mu = lib.sample(f"mu_{site}", dist.Normal(0.0, 1.0))
        sigma = lib.sample(f"sigma_{site}", dist.Uniform(0.0, 100.0))
        return lib.vector(site, dist.Normal(10 * mu, sigma), size)

    def model():
        mean = effects("a", data["n_groups"])[group] + effects("b", data["n_scenarios"])[scenario]
        lib.observe(dist.Normal(mean, lib.sample("sigma_y", dist.Uniform(0.0, 100.0))), data["y"])

    return model


def dugongs(lib, data):
    """A growth curve that levels off."""
    dist = lib.dist

    def model():
        alpha = lib.sample("alpha", dist.Normal(0.0, 1000.0))
        beta = lib.sample("beta", dist.Normal(0.0, 1000.0))
        rate = lib.sample("lambda", dist.Uniform(0.5, 1.0))
        precision = lib.sample("tau", dist.Gamma(0.0001, 0.0001))
        lib.observe(dist.Normal(alpha - beta * rate ** data["x"], precision**-0.5), data["Y"])

    return model


def accel_splines(lib, data):
    """One penalised spline for the mean, and one for the log of the noise."""
    dist = lib.dist

    def spline(suffix, centre, scale):
        intercept = lib.sample(f"Intercept{suffix}", dist.StudentT(3.0, centre, scale))
        linear = lib.flat(f"bs{suffix}", data[f"Ks{suffix}"])
        z = lib.vector(f"zs{suffix}_1_1", dist.Normal(0.0, 1.0), data[f"knots{suffix}_1"])
        spread = lib.sample(f"sds{suffix}_1_1", lib.half_t(3, 36))
        return intercept + data[f"Xs{suffix}"] @ linear + data[f"Zs{suffix}_1_1"] @ (spread * z)

    def model():
        lib.observe(dist.Normal(spline("", -13.0, 36.0), lib.xp.exp(spline("_sigma", 0.0, 10.0))), data["Y"])

    return model


def bym2(lib, data):
    """Counts in 1,921 tracts, with a spatial effect and an independent one in each."""
    dist, xp = lib.dist, lib.xp
    tracts = data["N"]
    one, other = lib.index(data["node1"]), lib.index(data["node2"])

    def model():
        beta0 = lib.sample("beta0", dist.Normal(0.0, 1.0))
        sigma = lib.sample("sigma", dist.HalfNormal(1.0))
        rho = lib.sample("rho", dist.Beta(0.5, 0.5))
        theta = lib.vector("theta", dist.Normal(0.0, 1.0), tracts)
        phi = lib.flat("phi", tracts)
        lib.ppl.factor("neighbours", -0.5 * ((phi[one] - phi[other]) ** 2).sum())
        lib.ppl.factor("sum_to_zero", dist.Normal(0.0, 0.001 * tracts).log_prob(phi.sum()))
        effect = xp.sqrt(1 - rho) * theta + xp.sqrt(rho / data["scaling_factor"]) * phi
        lib.observe(dist.Poisson(data["E"] * xp.exp(beta0 + sigma * effect)), data["y"])

    return model


def dogs(lib, data):
    """Two correlated learning rates for each dog. The first trial is a certain shock, so it is left out."""
    dist = lib.dist
    shocked = np.asarray(data["y"])
    shocks = lib.array(shocked.cumsum(1)[:, :-1])
    escapes = lib.array((1 - shocked).cumsum(1)[:, :-1])
    later_trials = data["y"][:, 1:]

    def model():
        mu = lib.sample("mu_logit_ab", dist.Logistic(0.0, 1.0).expand([2]).to_event(1))
        sigma = lib.sample("sigma_logit_ab", dist.HalfNormal(1.0).expand([2]).to_event(1))
        factor = lib.sample("L_logit_ab", dist.LKJCholesky(2, 2.0))
        with lib.ppl.plate("dogs", data["n_dogs"]):
            z = lib.sample("z", dist.Normal(0.0, 1.0).expand([2]).to_event(1))
            log_rates = lib.log_sigmoid(mu + z @ (sigma[:, None] * factor))
            chance = lib.xp.exp(shocks * log_rates[:, :1] + escapes * log_rates[:, 1:])
            lib.sample("y", dist.Bernoulli(probs=chance).to_event(1), obs=later_trials)

    return model


def horseshoe(lib, data):
    """Logistic regression on 1,536 genes, from 54 patients, with the regularised horseshoe prior."""
    dist = lib.dist

    def model():
        beta0 = lib.sample("beta0", dist.Normal(0.0, float(data["scale_icept"])))
        tau = lib.sample("tau", lib.half_t(data["nu_global"], 2 * data["scale_global"]))
        slab = lib.sample("caux", dist.InverseGamma(data["slab_df"] / 2, data["slab_df"] / 2))
        with lib.ppl.plate("genes", data["d"]):
            z = lib.sample("z", dist.Normal(0.0, 1.0))
            scale = tau * lib.sample("lambda", lib.half_t(data["nu_local"], 1))
        beta = z * scale / lib.xp.sqrt(1 + scale**2 / (data["slab_scale"] ** 2 * slab))
        lib.observe(dist.Bernoulli(logits=beta0 + data["x"] @ beta), data["y"])

    return model


def occupancy(lib, data):
    """Occupancy and detection of 28 species that were seen and 22 that were not, with presence summed out."""
    dist, xp = lib.dist, lib.xp
    seen, visits, sites = data["n"], data["K"], data["J"]
    counts = np.concatenate([np.asarray(data["X"]), np.zeros((data["S"] - seen, sites))])
    occupied = lib.array((counts > 0).sum(1))
    sightings = lib.array(counts.sum(1))

    def model():
        alpha = lib.sample("alpha", dist.Cauchy(0.0, 2.5))
        beta = lib.sample("beta", dist.Cauchy(0.0, 2.5))
        omega = lib.sample("Omega", dist.Beta(2.0, 2.0))
        rho = lib.sample("rho_uv", dist.Uniform(-1.0, 1.0))
        lib.ppl.factor("rho_prior", xp.log1p(-(rho**2)))  # So that (rho + 1) / 2 is Beta(2, 2).
        sigma = lib.sample("sigma_uv", dist.HalfCauchy(2.5).expand([2]).to_event(1))
        factor = xp.stack([xp.ones_like(rho), xp.zeros_like(rho), rho, xp.sqrt(1 - rho**2)]).reshape(2, 2)
        effects = lib.vector("uv", dist.MultivariateNormal(xp.zeros(2), scale_tril=sigma[:, None] * factor), data["S"])

        presence = alpha + effects[:, 0]
        detection = beta + effects[:, 1]
        always_missed = lib.log_sigmoid(presence) + visits * lib.log_sigmoid(-detection)
        blank = xp.logaddexp(always_missed, lib.log_sigmoid(-presence))
        available = xp.log(omega) + occupied * always_missed + sightings * detection + (sites - occupied) * blank
        lib.ppl.factor("y", available[:seen].sum() + xp.logaddexp(available[seen:], xp.log1p(-omega)).sum())

    return model


def lda(lib, data):
    """Two topics, with each word's topic summed out. The deterministic sites do not depend on the topics' labels."""
    dist, xp = lib.dist, lib.xp
    counts = np.zeros((data["M"], data["V"]))
    np.add.at(counts, (np.asarray(lib.index(data["doc"])), np.asarray(lib.index(data["w"]))), 1)
    counts = lib.array(counts)

    def model():
        theta = lib.vector("theta", dist.Dirichlet(xp.ones(2)), data["M"])
        phi = lib.vector("phi", dist.Dirichlet(xp.ones(data["V"])), 2)
        lib.ppl.deterministic("main_share", xp.maximum(theta[:, 0], theta[:, 1]))
        lib.ppl.factor("y", (counts * xp.log(lib.ppl.deterministic("word_chance", theta @ phi))).sum())

    return model


# Each model, and posteriordb's name for its data.
DATA_SETS = {
    election88: "election88",
    radon_slopes: "radon_mn",
    lsat: "lsat_data",
    surgical: "surgical_data",
    glmm_poisson: "GLMM_Poisson_data",
    pilots: "pilots",
    dugongs: "dugongs_data",
    accel_splines: "mcycle_splines",
    bym2: "traffic_accident_nyc",
    dogs: "dogs",
    horseshoe: "ovarian",
    occupancy: "butterfly",
    lda: "three_men1",
}
MODELS = {build.__name__: build for build in DATA_SETS}


def load(lib, clone, name):
    build = MODELS[name]
    return build(lib, read_data_set(clone, DATA_SETS[build], lib.array))
