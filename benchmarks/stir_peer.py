"""STIR's side of speed.py. It runs in STIR's own Python and prints seconds per frame as JSON.

STIR gets its fastest projector, the ray-tracing matrix with its cache already filled, and its set-up is not timed.
"""

import json
import sys
import time

import stir

sinogram, image_header, rays, threads, repeats, subsets, subiterations = sys.argv[1:3] + [
    int(each) for each in sys.argv[3:]
]
stir.Verbosity.set(0)
stir.set_num_threads(threads)
counts = stir.ProjDataInMemory(stir.ProjData.read_from_file(sinogram))
image = stir.FloatVoxelsOnCartesianGrid.read_from_file(image_header)
matrix = stir.ProjMatrixByBinUsingRayTracing()
matrix.set_num_tangential_LORs(rays)
pair = stir.ProjectorByBinPairUsingProjMatrixByBin()
pair.set_proj_matrix_sptr(matrix)
pair.set_up(counts.get_proj_data_info(), image)
projection, back = stir.ProjDataInMemory(counts), image.get_empty_copy()


def fastest(work, times):
    seconds = []
    for _ in range(times):
        started = time.perf_counter()
        work()
        seconds.append(time.perf_counter() - started)
    return min(seconds)


found = {
    "forward": fastest(lambda: pair.get_forward_projector().forward_project(projection, image), repeats + 1),
    "back": fastest(lambda: pair.get_back_projector().back_project(back, projection), repeats),
}
objective = stir.PoissonLogLikelihoodWithLinearModelForMeanAndProjData3DFloat()
objective.set_proj_data_sptr(counts)
objective.set_projector_pair_sptr(pair)
method = stir.OSMAPOSLReconstruction3DFloat()
method.set_objective_function(objective)
method.set_num_subsets(subsets)
method.set_num_subiterations(subiterations)
method.set_disable_output(True)
back.fill(1)
method.set_up(back)
stir.set_num_threads(threads)
found["em"] = fastest(lambda: method.reconstruct(back), 1)
print(json.dumps(found))
