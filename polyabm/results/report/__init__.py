"""A posterior's HTML report and plots. Users reach them through the methods of `Posterior`."""
