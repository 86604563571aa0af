"""The list of models, by their names on the command line. It imports nothing, so that --help stays quick."""

MODELS = {
    "normal-common-mean": "NormalCommonMean",
    "gamma-means": "GammaMeans",
    "lognormal-variances": "LognormalVariances",
    "genexp-shape": "GenExpShape",
    "normal-mean": "NormalMean",
    "two-normal-means": "TwoNormalMeans",
    "normal-variances": "NormalVariances",
    "lifetime-family": "LifetimeFamily",
}
