"""Do fits recover a known truth, wherever two features meet?

`populations` draws data in plain NumPy, with no code of torchsem's. `checks` fits them, and reports
any estimate far from its true value and any true hypothesis that is rejected.
"""
