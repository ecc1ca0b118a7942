"""The values of `method`. Each is a `Method` record in a module of this package."""

from typing import TYPE_CHECKING

from petrecon.registry import Registry

if TYPE_CHECKING:
    from petrecon.reconstruction.methods.method import Method

METHODS: "Registry[Method]" = Registry(
    "method",
    {
        "ppxa": "petrecon.reconstruction.methods.ppxa:PPXA",
        "mlem": "petrecon.reconstruction.methods.em:MLEM",
        "osem": "petrecon.reconstruction.methods.em:OSEM",
        "sieves": "petrecon.reconstruction.methods.em:SIEVES",
        "kernel-em": "petrecon.reconstruction.methods.kernel_em:KERNEL_EM",
        "rdp": "petrecon.reconstruction.methods.rdp:RDP",
        "pca-em": "petrecon.reconstruction.methods.pca_em:PCA_EM",
        "fbp": "petrecon.reconstruction.methods.fbp:FBP",
        "fb-dr": "petrecon.reconstruction.methods.fb_dr:FB_DR",
    },
)
