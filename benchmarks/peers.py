"""python-elf, Higra and scikit-image, on one thread, with their documented settings."""

import importlib.util
import subprocess
import sys
from typing import Any

import numpy as np


def install() -> None:
    packages = {
        "elf": "python-elf",
        "higra": "higra",
        "waterz": "waterz",
        "mwatershed": "mwatershed",
    }
    missing = [
        package for module, package in packages.items() if not importlib.util.find_spec(module)
    ]
    if missing:
        subprocess.run([sys.executable, "-m", "pip", "install", "-q", *missing], check=True)


def elf_watershed(boundaries: np.ndarray) -> np.ndarray:
    from elf.segmentation import watershed, workflows

    return watershed.distance_transform_watershed(boundaries, **workflows.DEFAULT_WS_KWARGS)[0]


def elf_train(raw: Any, maps: Any, truths: Any, superpixels: Any) -> Any:
    from elf.segmentation import workflows

    return workflows.edge_training(
        [image.astype(np.float32) for image in raw],
        list(maps),
        [filled(truth) for truth in truths],
        False,
        watershed=[labels.astype(np.uint32) for labels in superpixels],
        learning_kwargs=workflows.DEFAULT_RF_KWARGS,
        n_threads=1,
    )


def filled(truth: np.ndarray) -> np.ndarray:
    """Give unlabelled pixels their nearest id, or elf would take all membranes for one cell."""
    from scipy import ndimage

    if truth.all():
        return truth.astype(np.uint32)
    nearest = ndimage.distance_transform_edt(
        truth == 0, return_distances=False, return_indices=True
    )
    return truth[tuple(nearest)].astype(np.uint32)


def elf_segment(
    forest: Any,
    raw: np.ndarray,
    boundaries: np.ndarray,
    superpixels: np.ndarray,
) -> np.ndarray:
    """Run the steps of elf's `multicut_segmentation`: features, forest and Kernighan-Lin."""
    from elf.segmentation import features, learning, multicut, workflows

    superpixels = superpixels.astype(np.uint32)
    rag, rows = workflows._compute_features(
        raw.astype(np.float32), boundaries, superpixels, workflows.FEATURE_NAMES, False, 1
    )
    p = learning.predict_edge_random_forest(forest, rows, 1)
    nodes = multicut.multicut_kernighan_lin(rag, multicut.compute_edge_costs(p))
    return features.project_node_labels_to_pixels(rag, superpixels, nodes, 1)


def higra_tree(superpixels: np.ndarray, boundaries: np.ndarray) -> Any:
    import higra as hg

    grid = hg.get_4_adjacency_graph(superpixels.shape)
    rag = hg.make_region_adjacency_graph_from_labelisation(grid, superpixels)
    weights = hg.weight_graph(grid, boundaries, hg.WeightFunction.mean)
    means = hg.rag_accumulate_on_edges(rag, hg.Accumulators.mean, weights)
    lengths = hg.rag_accumulate_on_edges(rag, hg.Accumulators.counter, weights)
    return hg.binary_partition_tree_average_linkage(rag, means, lengths)


def skimage_tree(superpixels: np.ndarray, boundaries: np.ndarray) -> np.ndarray:
    from skimage import graph

    def pooled(rag: Any, source: int, target: int, other: int) -> dict[str, float]:
        edges = [rag[node][other] for node in (source, target) if other in rag[node]]
        count = sum(edge["count"] for edge in edges)
        return {"count": count, "weight": sum(e["count"] * e["weight"] for e in edges) / count}

    rag = graph.rag_boundary(superpixels, boundaries, connectivity=1)
    return graph.merge_hierarchical(superpixels, rag, np.inf, False, True, lambda *_: None, pooled)


def _pixel_features(raw: np.ndarray) -> np.ndarray:
    from skimage.feature import multiscale_basic_features

    rows = multiscale_basic_features(raw, sigma_min=1, sigma_max=16, workers=1)
    return rows.reshape(raw.size, -1)


def pixel_forest(raw: Any, truths: Any) -> Any:
    """Fit 50 trees on 20 filter responses, as in scikit-image's trainable segmentation."""
    from sklearn.ensemble import RandomForestClassifier

    rows = np.concatenate([_pixel_features(image)[::41] for image in raw])
    labels = np.concatenate([truth.ravel()[::41] == 0 for truth in truths])
    return RandomForestClassifier(50, max_depth=10, max_samples=0.3, random_state=0).fit(
        rows, labels
    )


def pixel_map(forest: Any, raw: np.ndarray) -> np.ndarray:
    return forest.predict_proba(_pixel_features(raw))[:, 1].reshape(raw.shape).astype(np.float32)
