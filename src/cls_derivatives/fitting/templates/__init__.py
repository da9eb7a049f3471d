"""The kernels of a likelihood with templates: one fixed routine loops over their modifiers."""

from .template_kernels import TemplateKernels, template_kernels

__all__ = ["TemplateKernels", "template_kernels"]
