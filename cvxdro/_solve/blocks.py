"""Writing exact duals as rows of a cone program, over the model's unknowns and then their own.

A dual whose graphs have known cone rows is written directly, which is quick. The others go through CVXPY together.
Either way the rows first have their own numbering of the unknowns, which a *lift* matrix takes to the model's.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxdro._cvxpy.compiled import ConeForm
from cvxdro._duals.base import DualGraphs, Emitted, ExactDual, StandIns
from cvxdro._duals.continuous import AverageDual, Samples
from cvxdro._expressions.cone_rows import cone_rows, has_cone_rows
from cvxdro._expressions.evaluate import parameter_value
from cvxdro._expressions.graph import Input, add, scale, selector
from cvxdro._inputs import Indices
from cvxdro._problem import ConeProgram
from cvxdro._problem.cones import Cones
from cvxdro._runtime import Clock
from cvxdro._solve.model import Place, compiled
from cvxdro._sparse import from_rows, picked, stacked

_OWN = -2  # marks an unknown that belongs to a dual, and has no column in the model


class Form(NamedTuple):
    """A dual, with what stands in for its samples if anything does."""

    dual: ExactDual
    samples: Samples | None
    average: cp.Variable | None  # what stands for its cuts' values, if it has cuts

    @property
    def watched(self) -> list[cp.Variable]:
        """The variables whose values are read from a solution."""
        if self.average is None:
            return list(self.dual.multipliers)
        return [*self.dual.multipliers, self.average]


@dataclass(frozen=True)
class Block:
    """Rows that keep some epigraphs above their duals' values. `multipliers` reads each dual's, then its average."""

    rows: ConeProgram
    multipliers: dict[Place, sp.csr_array]


def direct_block(place: Place, form: Form) -> Block | None:
    """One dual's rows, if they can be written without CVXPY."""
    dual = form.dual
    epigraph = cp.Variable(len(place.epigraphs))
    if form.average is not None:
        graphs: DualGraphs | None = dual.around_cuts(Input(form.average))
    elif isinstance(dual, AverageDual):
        graphs = dual.graphs(form.samples)
    else:
        graphs = dual.graphs()
    if graphs is None or not has_cone_rows(graphs.roots):
        return None
    nonpositive = [*graphs.nonpositive, add([graphs.value, scale(Input(epigraph), -1.0)])]
    rows = cone_rows(nonpositive, graphs.zero, [*place.case.variables, epigraph, *form.watched], graphs.conic)
    width = place.selection.shape[1]
    in_model = np.append(_columns(place), place.epigraphs)
    own = len(rows.c) - len(in_model)
    lift = selector(np.append(in_model, width + np.arange(own)), width + own)
    multipliers = picked(lift, len(in_model) + np.arange(sum(variable.size for variable in form.watched)))
    return Block(replace(rows, c=np.zeros(lift.shape[1]), A=rows.A @ lift), {place: multipliers})


def compiled_block(forms: dict[Place, Form], clock: Clock) -> Block:
    """The rows of any duals, from one compilation by CVXPY."""
    copies = {id(variable): cp.Variable(variable.shape) for place in forms for variable in place.operands}
    emitted = [_affine(_emit(place, form, copies)) for place, form in forms.items()]
    watched = [*copies.values(), *(dual.value for dual in emitted)]
    watched += [variable for form in forms.values() for variable in form.watched]
    constraints = [constraint for dual in emitted for constraint in dual.constraints]
    cone_form = compiled(partial(ConeForm, cp.Minimize(0), constraints, watched), clock)

    readouts = iter(cone_form.readouts)  # in the order of `watched`
    columns = {key: next(readouts).matrix.indices for key in copies}
    lift = _onto_model(len(cone_form.program.c), columns, list(forms))
    values = [next(readouts) for _ in emitted]
    multipliers = {}
    for place, form in forms.items():
        matrices = [next(readouts).matrix for _ in form.watched] or [sp.csr_array((0, lift.shape[0]))]
        multipliers[place] = sp.vstack(matrices, format="csr") @ lift

    # The duals' own rows, and then ``value <= epigraph`` for each entry.
    epigraphs = sp.eye_array(lift.shape[1], format="csr")[np.concatenate([place.epigraphs for place in forms])]
    bounded = sp.vstack([value.matrix for value in values]) @ lift - epigraphs
    offsets = np.concatenate([value.offset for value in values])
    cost = np.zeros(lift.shape[1])
    rows = replace(cone_form.program, c=cost, A=cone_form.program.A @ lift)
    rows = rows.extended(ConeProgram(cost, sp.csr_array(bounded), -offsets, Cones(nonneg=len(offsets))))[0]
    return Block(rows, multipliers)


def joined(blocks: list[Block], width: int) -> Block:
    """All the blocks in one. They share the first `width` unknowns."""
    programs = [block.rows for block in blocks]
    starts = np.cumsum([0] + [len(program.c) - width for program in programs])

    def moved(matrix: sp.csr_array, k: int) -> sp.csr_array:
        """With block k's own unknowns after those of the blocks before it."""
        columns = np.where(matrix.indices >= width, matrix.indices + starts[k], matrix.indices)
        return from_rows(matrix.data.copy(), columns, matrix.indptr.astype(np.intp), width + starts[-1])

    cones, order = Cones.joined([program.cones for program in programs])
    A = picked(stacked([moved(program.A, k) for k, program in enumerate(programs)]), order)
    rows = ConeProgram(np.zeros(A.shape[1]), A, np.concatenate([each.b for each in programs])[order], cones)
    multipliers: dict[Place, sp.csr_array] = {}
    for k, block in enumerate(blocks):
        multipliers |= {place: moved(matrix, k) for place, matrix in block.multipliers.items()}
    return Block(rows, multipliers)


def _columns(place: Place) -> Indices:
    """The model's unknown for each entry of the loss's variables, or -1 where it is zero, as off a diagonal."""
    columns = np.full(place.selection.shape[0], -1)
    columns[np.diff(place.selection.indptr) > 0] = place.selection.indices
    return columns


def _onto_model(size: int, columns: dict[int, Indices], places: list[Place]) -> sp.csr_array:
    """The matrix that gives a dual's unknowns from the model's and its own. `columns` are those of the copies."""
    width = places[0].selection.shape[1]
    target = np.full(size, _OWN)
    for place in places:
        target[np.concatenate([columns[id(operand)] for operand in place.operands])] = _columns(place)
    own = np.flatnonzero(target == _OWN)
    target[own] = width + np.arange(len(own))
    return selector(target, width + len(own))


def _emit(place: Place, form: Form, copies: dict[int, cp.Variable]) -> Emitted:
    """The dual in CVXPY, with copies in place of the variables, and constants in place of the parameters."""
    case = place.case
    stand_ins: StandIns = {
        id(own): copies[id(given)] for own, given in zip(case.variables, place.operands, strict=True)
    }
    stand_ins |= {id(p): cp.Constant(parameter_value(p).reshape(p.shape)) for p in case.parameters}
    if form.average is not None:
        return form.dual.around_cuts(Input(form.average)).lifted(stand_ins)
    if isinstance(form.dual, AverageDual):
        return form.dual.emit(stand_ins, form.samples)
    return form.dual.emit(stand_ins)


def _affine(dual: Emitted) -> Emitted:
    """The same dual with an affine value, through a new epigraph variable if need be."""
    if dual.value.is_affine():
        return dual
    above = cp.Variable(dual.value.size)
    return Emitted(above, [*dual.constraints, dual.value <= above])
