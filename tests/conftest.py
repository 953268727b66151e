import gc
import os
import tempfile
from pathlib import Path

import jax
import pytest
from hypothesis import settings

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")

settings.register_profile("quick", derandomize=True, max_examples=25, deadline=None, database=None)
settings.load_profile("quick")

# The tests' programs are small, so optimising them takes longer than running them. XLA ends the
# process on a flag that it doesn't know, so each comes with the last JAX that is known to take it.
QUICK_COMPILING = {
    "--xla_backend_optimization_level=1": (0, 12),
    "--xla_llvm_disable_expensive_passes=true": (0, 12),
    "--xla_cpu_parallel_codegen_split_count=1": (0, 12),
    "--xla_cpu_use_fusion_emitters=false": (0, 10),
}
# Long files are handed out first and short ones last, so that the workers end together.
SLOWEST_FIRST = (
    *("test_notebooks", "stations", "calibration", "corridor", "kinetic", "studies"),
    *("macroscopic", "cli", "test_pages", "test_promises", "test_examples"),
)


def pytest_configure(config):
    """What goes into the environment also holds for workers, subprocesses and notebooks."""
    flags = [flag for flag, last in QUICK_COMPILING.items() if jax.__version_info__[:2] <= last]
    os.environ.setdefault("XLA_FLAGS", " ".join(flags))
    if "JAXTRAFFIC_CACHE" not in os.environ:
        os.environ["JAXTRAFFIC_CACHE"] = shared_cache(config)
    # JAX's own settings, since the command's cache is too small for every test's programs.
    programs = str(Path(os.environ["JAXTRAFFIC_CACHE"], "compiled"))
    cache = {"compilation_cache_dir": programs, "persistent_cache_min_compile_time_secs": 0}
    for name, value in cache.items():
        os.environ[f"JAX_{name.upper()}"] = str(value)
        jax.config.update(f"jax_{name}", value)
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # Its idle threads spin on the other core.
    config.option.loadscopereorder = False  # xdist would hand out the files with most tests first.
    gc.set_threshold(100_000, 20, 100)  # Tracing makes many objects, and little garbage.


def shared_cache(config):
    """Compiled programs stay out of the home folder, and last until `pytest --cache-clear`."""
    if config.pluginmanager.has_plugin("cacheprovider"):
        return str(config.cache.mkdir("jaxtraffic"))
    folder = tempfile.TemporaryDirectory()
    config.add_cleanup(folder.cleanup)
    return folder.name


def pytest_collection_modifyitems(items):
    def turn(item):
        part = item.path.relative_to(Path(__file__).parent).parts[0].removesuffix(".py")
        return SLOWEST_FIRST.index(part) if part in SLOWEST_FIRST else len(SLOWEST_FIRST)

    items.sort(key=turn)


@pytest.fixture(scope="session")
def real_data():
    """The folder of agencies' files, which can't be shipped."""
    beside = Path(__file__).resolve().parents[2] / "shared/data"
    folder = Path(os.environ.get("JAXTRAFFIC_TEST_DATA") or beside)
    if not folder.is_dir():
        pytest.skip("set JAXTRAFFIC_TEST_DATA to a folder of real detector files")
    return folder
