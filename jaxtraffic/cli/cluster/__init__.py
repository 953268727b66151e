"""One run on several machines. Process 0 deals out the stations and writes the results.

They speak over plain sockets. They share no arrays, and `jax.distributed` would abort them all when
one is late or lost.
"""
