"""The command with a solver that changes nothing, so that only the reading and the writing show."""

from unittest import mock

from tntf_torch._pipeline.jobs import Findings, PreparedPicture

from helpers import tntf


def without_jobs(requests, settings):
    return [PreparedPicture(request.pixels, [], Findings()) for request in requests]


def passed_through(source, suffix=None, *options, status=0):
    """The output's path, and what the command said."""
    target = source.with_name("out" + (suffix or "".join(source.suffixes)))
    with mock.patch("tntf_torch._pipeline.restorer.prepare", without_jobs):
        result = tntf("restore", source, "-o", target, "--overwrite", *options)
    assert result.exit_code == status, result.output
    return target, result.output


def restored(source, *options):
    target = source.with_name("out" + "".join(source.suffixes))
    result = tntf("restore", source, "-o", target, "--method", "tntf", "--overwrite", *options)
    assert result.exit_code == 0, result.output
    return target
