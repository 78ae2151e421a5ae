"""The equations, each as the UFL form that its solvers are held to."""
