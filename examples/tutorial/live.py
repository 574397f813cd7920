import obsynth as ob

design = ob.load_design("arm.json")
log = ob.read_log("log.csv", design.model)
stream = ob.stream(design, x0=[0, 5], estimator="guarded")
for t, u, y in zip(log.t, log.u, log.y, strict=True):
    theta, omega = stream.step(t, u, y)
print(f"theta {theta:.4g}, omega {omega:.4g}")
