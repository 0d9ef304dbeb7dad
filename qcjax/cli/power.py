"""`qcjax power` says what studies of several sizes would conclude."""

import qcjax as qc
from qcjax import plots
from qcjax.cli.invocation import MAIN_FILES, Invocation
from qcjax.config.objects import about_model, build_model
from qcjax.plots.figures import panels
from qcjax.plots.plans import plan_title
from qcjax.plots.style import set_title

TABLE = MAIN_FILES["power"]


def run(invocation: Invocation) -> None:
    section, model = invocation.config.power, build_model(invocation.config.model)
    if section is None:
        raise qc.InputError("the config has no [power] section; 'qcjax example power' prints one")
    outputs = invocation.outputs([TABLE, invocation.figure])
    with about_model("power"):
        plan = qc.power(model, section.free, **section.options)

    sizes = [str(name) for name in plan.coords]
    table = plan.expand_dims([name for name in sizes if name not in plan.dims])
    table = table.to_dataframe(sizes).reset_index()
    print(f"The right answer is {plan.truth}. These are shares of {plan.studies:,} studies each:")
    print(table.to_string(index=False, float_format="{:.3g}".format))
    outputs.table(TABLE, table)
    figure, (ax,) = panels(1)
    plots.power(plan, ax)
    set_title(figure, plan_title(plan))
    outputs.figure(figure)
    outputs.finish()
