"""Which reference belongs to which model."""

from jaxbf._errors import MethodUnavailableError
from jaxbf._models.gamma_means import GammaMeans
from jaxbf._models.genexp_shape import GenExpShape
from jaxbf._models.lifetime_family import LifetimeFamily
from jaxbf._models.lognormal_variances import LognormalVariances
from jaxbf._models.normal_common_mean import NormalCommonMean
from jaxbf._models.normal_mean import NormalMean
from jaxbf._models.normal_variances import NormalVariances
from jaxbf._models.protocol import Model
from jaxbf._models.two_normal_means import TwoNormalMeans
from jaxbf.reference._gamma_means import GammaMeansReference
from jaxbf.reference._genexp_shape import GenExpShapeReference
from jaxbf.reference._lifetime_family import LifetimeFamilyReference
from jaxbf.reference._lognormal_variances import LognormalVariancesReference
from jaxbf.reference._normal_common_mean import NormalCommonMeanReference
from jaxbf.reference._normal_means import NormalMeanReference, TwoNormalMeansReference
from jaxbf.reference._normal_variances import NormalVariancesReference
from jaxbf.reference._protocol import Reference

REFERENCES: dict[type[Model], type[Reference]] = {
    NormalCommonMean: NormalCommonMeanReference,
    GammaMeans: GammaMeansReference,
    LognormalVariances: LognormalVariancesReference,
    GenExpShape: GenExpShapeReference,
    NormalMean: NormalMeanReference,
    TwoNormalMeans: TwoNormalMeansReference,
    NormalVariances: NormalVariancesReference,
    LifetimeFamily: LifetimeFamilyReference,
}


def reference_for(model: Model) -> Reference:
    # By exact class: a subclass may have changed the formulas.
    if type(model) not in REFERENCES:
        known = ", ".join(model_class.__name__ for model_class in REFERENCES)
        raise MethodUnavailableError(
            f"{type(model).__name__} has no SciPy reference; there is one for {known}. "
            "Use the functions of jaxbf itself for this model."
        )
    return REFERENCES[type(model)](model)
