"""Mendel's laws for up to three unlinked loci, each with a common allele and a variant.

A genotype is a number whose base-3 digits count the variants at each locus, with the first locus lowest. So
genotype 5 = 2 + 1 * 3 has two variants at the first locus and one at the second. Variants are dominant, so risk
depends only on the carrier class: the number whose bits say at which loci there is a variant.

A function of the genotype is one row of `rows.py`, which ends in zeros. A function of a couple's genotypes is a
matrix of such rows, as [father's genotype, mother's genotype]. A parent with 0, 1 or 2 variants at a locus
passes one on with the chance 0, 1/2 or 1, independently at each locus. The chance T(c | f, m) of a child's
genotype is therefore a product over the loci, and the sums below are taken one locus at a time.

`peeling.py` compiles these functions into its own: after a change, delete the `__pycache__` beside this file.
"""

from typing import NamedTuple

import numpy as np

from riskspark.core.arrays import Floats, Ints
from riskspark.kernels.jit import inlined
from riskspark.kernels.rows import WIDTH, Row, filled, get_row, set_row, shifted, zeros


class Inheritance(NamedTuple):
    """The tables that describe the genotypes of some number of loci."""

    carried: Ints
    """The carrier class of each genotype."""
    in_class: Floats
    """This is 1 where a genotype is of a class and otherwise 0, as [class, genotype]."""
    passes_common: Floats
    """The chance that a parent passes on the common allele, as [locus, genotype]."""
    passes_variant: Floats
    """The chance that a parent passes on the variant, as [locus, genotype]."""


def inheritance(loci: int) -> Inheritance:
    """Return the tables for this many loci."""
    size = 3**loci
    assert size <= WIDTH
    genotypes = np.arange(size)
    variants = genotypes // 3 ** np.arange(loci)[:, None] % 3
    carried = 2 ** np.arange(loci) @ (variants > 0)

    in_class = zeros(2**loci)
    in_class[carried, genotypes] = 1
    passes_common = zeros(loci)
    passes_common[:, :size] = 1 - variants / 2
    passes_variant = zeros(loci)
    passes_variant[:, :size] = variants / 2
    return Inheritance(carried, in_class, passes_common, passes_variant)


def hardy_weinberg(frequencies: Floats) -> Floats:
    """Return each genotype's share of the population, from the frequency q of each locus's variant.

    It is the product over the loci of (1 - q)^2, 2 q (1 - q) or q^2, for 0, 1 or 2 variants.
    """
    shares = np.ones(1)
    for q in frequencies:
        shares = np.outer([(1 - q) ** 2, 2 * q * (1 - q), q**2], shares).ravel()
    return shares


@inlined
def _at_one_fewer(values: Row, locus: int) -> Row:
    """Return, for each genotype, the value of the genotype that has one variant fewer at this locus."""
    if locus == 0:
        return shifted(values, 1)
    if locus == 1:
        return shifted(values, 3)
    return shifted(values, 9)


@inlined
def _at_one_more(values: Row, locus: int) -> Row:
    """Return, for each genotype, the value of the genotype that has one variant more at this locus."""
    if locus == 0:
        return shifted(values, -1)
    if locus == 1:
        return shifted(values, -3)
    return shifted(values, -9)


@inlined
def multiply_by_child(rules: Inheritance, child: Row, couple: Floats, partial: Floats) -> None:
    """Multiply `couple[f, m]` by sum_c T(c | f, m) child[c], which is the likelihood from one child.

    `partial` is room for the partial sums. After each locus, its rows are the father's genotypes at the loci so
    far. Its columns have the mother's digits at those loci, and still the child's at the others.
    """
    set_row(partial, 0, child)
    digit = 1  # what one variant at this locus adds to a genotype's number
    for locus in range(len(rules.passes_common)):
        common = get_row(rules.passes_common, locus)
        variant = get_row(rules.passes_variant, locus)
        is_last_locus = 3 * digit >= len(couple)
        for father in range(digit):
            # Each is an average over the mother's allele, for a father with that many variants here.
            values = get_row(partial, father)
            if_none = common * values + variant * _at_one_fewer(values, locus)
            if_two = common * _at_one_more(values, locus) + variant * values
            if_one = (if_none + if_two) * filled(0.5)
            if is_last_locus:
                set_row(couple, father, get_row(couple, father) * if_none)
                set_row(couple, father + digit, get_row(couple, father + digit) * if_one)
                set_row(couple, father + 2 * digit, get_row(couple, father + 2 * digit) * if_two)
            else:
                set_row(partial, father, if_none)
                set_row(partial, father + digit, if_one)
                set_row(partial, father + 2 * digit, if_two)
        digit *= 3


@inlined
def pass_to_child(rules: Inheritance, couple: Floats) -> None:
    """Put sum_{f, m} T(c | f, m) couple[f, m], the weight of each genotype c of a child, in `couple[0]`.

    At each locus, the father's digit is summed out of the rows and the mother's turns into the child's.
    """
    digit = len(couple)
    for locus in range(len(rules.passes_common) - 1, -1, -1):
        common = get_row(rules.passes_common, locus)
        variant = get_row(rules.passes_variant, locus)
        digit //= 3
        for father in range(digit):
            half_of_heterozygous = get_row(couple, father + digit) * filled(0.5)
            he_passes_common = get_row(couple, father) + half_of_heterozygous
            he_passes_variant = get_row(couple, father + 2 * digit) + half_of_heterozygous
            # The child has as many variants as the mother, or one fewer, or one more.
            as_many = common * he_passes_common + variant * he_passes_variant
            one_fewer = _at_one_more(variant * he_passes_common, locus)
            one_more = _at_one_fewer(common * he_passes_variant, locus)
            set_row(couple, father, as_many + one_fewer + one_more)
