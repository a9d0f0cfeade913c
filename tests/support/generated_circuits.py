"""Seeded unbalanced circuits, as OpenDSS scripts. Benchmarks use them too."""

import random
from pathlib import Path

_CODES = """New LineCode.3 nphases=3 units=km rmatrix=[.4 | .1 .42 | .1 .11 .4]
~ xmatrix=[.7 | .3 .66 | .25 .28 .69] cmatrix=[9 | -2 10 | -1 -2 9]
New LineCode.2 nphases=2 units=km rmatrix=[.8 | .13 .8] xmatrix=[.8 | .3 .8] cmatrix=[8 | -1 8]
New LineCode.1 nphases=1 units=km rmatrix=[1.1] xmatrix=[.85] cmatrix=[7]"""


def write_circuit(path: Path, buses: int, seed: int) -> Path:
    """Laterals, centre taps, and wye and delta loads of five models, which draw about 2.5 MW.

    An odd seed has a regulator on each phase, and every third a switched capacitor.
    """
    draw = random.Random(seed)
    lines = [
        "New Circuit.generated bus1=source basekv=69 pu=1.03 mvasc3=900 mvasc1=700",
        "New Transformer.main buses=[source busbar] conns=[delta wye] kvs=[69 12.47]",
        "~ kvas=[10000 10000] xhl=6",
        _CODES,
        f"New Line.out bus1=busbar bus2={'in' if seed % 2 else 'b0'} linecode=3 length=2 units=km",
    ]
    if seed % 2:
        for node in "123":
            lines += [
                f"New Transformer.r{node} phases=1 buses=[in.{node} b0.{node}] kvs=[7.2 7.2]",
                "~ kvas=[3000 3000] xhl=.05 %loadloss=.01",
                f"New RegControl.r{node} transformer=r{node} winding=2 ptratio=60 ctprim=200",
                f"~ vreg={draw.uniform(120, 122):.1f} band=2 r={draw.uniform(0, 2):.1f} x=2",
            ]
    if seed % 3 == 0:
        lines += [
            "New Capacitor.bank bus1=b0 kv=12.47 kvar=450",
            "New CapControl.bank capacitor=bank element=line.out type=kvar on=600 off=-50",
        ]
    phases = [["1", "2", "3"]]
    for bus in range(1, buses):
        parent = bus - 1 if draw.random() < 0.5 else draw.randrange(bus)
        own = phases[parent]
        if bus > 2 and draw.random() < 0.3:
            own = sorted(draw.sample(own, draw.randint(1, len(own))))
        phases.append(own)
        nodes, km = ".".join(own), draw.uniform(0.2, 1) * 8 / buses**0.7
        lines.append(
            f"New Line.l{bus} bus1=b{parent}.{nodes} bus2=b{bus}.{nodes} linecode={len(own)} "
            f"length={km:.3f} units=km"
        )
        lines += _loads(bus, own, draw.uniform(0.3, 1.7) * 1000 * len(own) / buses, draw)
    path.write_text("\n".join([*lines, "Set VoltageBases=[69 12.47 0.208]", "CalcVoltageBases"]))
    return path


def _loads(bus, nodes, kw, draw):
    kind, model = draw.random(), f"pf=.95 model={draw.choice([1, 1, 2, 3, 4, 5])}"
    if kind < 0.2:
        halves = [f"{min(most, 3 * kw):.3g}" for most in draw.sample(range(4, 17), 2)]
        return [
            f"New Transformer.t{bus} phases=1 windings=3 kvs=[7.2 .12 .12] kvas=[75 75 75]",
            f"~ buses=[b{bus}.{draw.choice(nodes)} h{bus}.1.0 h{bus}.0.2]",
            "~ %rs=[.6 1.2 1.2] xhl=2 xht=2 xlt=1.4",
            *(
                f"New Load.h{bus}_{n} bus1=h{bus}.{n} phases=1 kv=.12 kw={own} {model}"
                for n, own in enumerate(halves, start=1)
            ),
        ]
    if kind < 0.4 and len(nodes) > 1:
        where = f"bus1=b{bus}.{'.'.join(draw.sample(nodes, 2))} phases=1 conn=delta kv=12.47"
    elif kind < 0.7 and len(nodes) == 3:
        where = f"bus1=b{bus} conn={draw.choice(['wye', 'delta'])} kv=12.47"
    else:
        where, kw = f"bus1=b{bus}.{draw.choice(nodes)} phases=1 kv=7.2", kw / len(nodes)
    return [f"New Load.b{bus} {where} kw={kw:.1f} {model}"]
