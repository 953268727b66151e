"""The global JAX settings that the command, and never the library, turns on."""

import os
from contextlib import suppress
from pathlib import Path


def cache_folder() -> Path:
    """Where compiled programs and downloads are kept between runs."""
    if chosen := os.environ.get("JAXTRAFFIC_CACHE"):
        return Path(chosen)
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxtraffic"


def start_jax(*, cpu_devices: int | None = None) -> None:
    """Turn on float64, and keep compiled programs so that the next run starts warm.

    `cpu_devices` splits the CPU into that many devices, for sharded work, unless the user has.
    """
    import jax

    from jaxtraffic.stations.compiled_cache import keep_entries_whole

    jax.config.update("jax_enable_x64", True)
    settings = jax.config.values
    chosen = settings["jax_num_cpu_devices"] > 0 or "device_count" in os.environ.get(
        "XLA_FLAGS", ""
    )
    if cpu_devices and not chosen:
        with suppress(RuntimeError):  # Too late in a process that has already computed.
            jax.config.update("jax_num_cpu_devices", cpu_devices)
    if settings["jax_compilation_cache_dir"] is None:
        folder = cache_folder() / "compiled"
        try:
            # Whoever can write a compiled program here can run code as this user.
            for private in (folder.parent, folder):
                private.mkdir(mode=0o700, parents=True, exist_ok=True)
        except OSError:
            return  # A read-only home costs time, not results.
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
    keep_entries_whole()
