"""The engines that generate and fit toys: the compiled one, and the zfit loop."""
