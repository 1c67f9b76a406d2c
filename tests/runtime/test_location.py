import pytest
import xarray as xr

import mlmc_dist as md
from tests.support import job

JOB = job(kind="mlmc", rmse=0.1)


def test_a_file_url_is_its_path(client, tmp_path):
    path = tmp_path / "my run #1.zarr"
    result = md.run(JOB, path.as_uri(), client=client)
    for place in (path, path.as_uri().replace("//", "//localhost", 1)):
        xr.testing.assert_identical(md.open(place), result)


@pytest.mark.parametrize(
    "url", ["memory://run", "s3://bucket/run", "simplecache::s3://bucket/run", "file://host/run"]
)
def test_any_other_url_is_refused_and_nothing_is_made(client, tmp_path, monkeypatch, url):
    monkeypatch.chdir(tmp_path)
    for use in (lambda: md.run(JOB, url, client=client), lambda: md.open(url)):
        with pytest.raises(md.JobError, match=f"{url} is a URL"):
            use()
    assert not list(tmp_path.iterdir())
