T = dict(
    start=0.01,
    pays=10.0,
    coarse=1e-2,
    factor=0.2,
    stay=64,
    memory=20,
    reg=1e-10,
    grow=2.0,
    flat=0.05,
    keep=1,
    shrink=0.25,
    clear=0,
)
T.update(rmin=0.01, rmax=0.1, cg=200)
