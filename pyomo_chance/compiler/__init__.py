"""Compiles a Pyomo model to a `Program`, and loads a program's solution back into the model.

Start with `model.compile_model`, which lists the steps. Each Pyomo expression becomes a `Form`, and each
constraint one or more `Relation`s `form <= 0` or `form == 0`. The relations are rewritten until the methods
can take them, and then laid out as arrays. A *column* is a variable of the program: a Var of the model, or an
auxiliary variable that the compiler adds. Compiling never changes the model.

Compiling a whole model:
    model           `compile_model`, and the layout of the final `Program`.
    draft           The model's relations while they are rewritten, with one method for each step.
    reader          `Compiler`, which reads single components. The analysis functions also use it alone.

Finding what the model contains:
    parts           The active components, and the chance constraint that each Constraint belongs to.
    placement       The block that decides whether a Var is first-stage or recourse.
    modes           The ScenarioBlocks that chance constraints switch on and off.
    timeline        The stages of a StageBlock.
    data            The scenarios: samples, probabilities and tree nodes.
    refusals        Errors for components that cannot be compiled correctly.

Translating expressions:
    expressions     The expression walker, from Pyomo expressions to forms.
    operators       Division, powers, functions and conditions, for the walker.
    columns         The numbering of variables, and the kinds of auxiliary variable.
    relations       From a Pyomo constraint to relations.

Rewriting relations:
    risks           Expectations in closed form, and the columns of other risk measures.
    ambiguity       Worst cases over a Wasserstein ball (`radius=`), with the help of `lipschitz`.
    ordered_sets    SOSConstraints as binary variables.
    switches        Removing the on/off binaries of switched blocks from the relations.
    lifting         Replacing abs, max and min by variables in a model with recourse.
    stages          The second stage of a two-stage program.
    staging         The extra steps for a StageBlock.
    domains         Bounds that keep roots and logarithms defined.

After a solve:
    answers         Loading a solution into the model.
    duals           Duals and reduced costs by Pyomo component.
    policies        The SDDP policy that is kept on a StageBlock.
    memory          The last solution, as a start for the next solve.
    completion      The best recourse for a given first stage.
    replay          The paths on which a policy is simulated.
"""
