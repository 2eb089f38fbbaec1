"""Options to moments to a solution to a result. `pipeline` is what every kind of fit runs."""
