"""
Classifying covariances
=======================

Each of 160 people gives one recording: 30 epochs of 8 channels at 12 times. Half are patients, in
whom two channels are more closely coupled. We fit a covariance to each recording, find the mean of
those on the manifold, and tell patients from controls by their coordinates around it. The
recordings are simulated, so that the answer can be checked against the truth.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy.linalg import toeplitz
from scipy.stats import binomtest
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV, train_test_split

import kronmanifold as km

rng = np.random.default_rng(0)
manifold = km.KroneckerSPD((8, 12))
is_patient = np.arange(160) % 2 == 1


def record(coupling):
    """One person's epochs. People differ from their group in every direction, and in gain."""
    channels = toeplitz(0.3 ** np.arange(8))
    channels[2, 5] = channels[5, 2] = coupling
    group = km.KroneckerMatrix([channels, toeplitz(0.7 ** np.arange(12))])
    [own] = manifold.from_coordinates(group, rng.normal(scale=0.5, size=(1, manifold.dim)))
    gain = rng.lognormal(sigma=0.15)
    return gain * km.TensorNormal(km.KroneckerMatrix(own)).rvs(30, rng=rng)


recordings = [record(coupling=0.35 if patient else 0.0) for patient in is_patient]

# %%
# A covariance for each recording
# -------------------------------
# Thirty epochs are too few for a full covariance of 96 cells, and plenty for its two factors. Each
# fit sees one recording and no label, so all can be made before half of the people are held out.

covariances = [km.mle(epochs) for epochs in recordings]
train, test, train_labels, test_labels = train_test_split(
    covariances, is_patient, test_size=0.5, stratify=is_patient, random_state=0
)

# %%
# Their mean, and coordinates around it
# -------------------------------------
# The mean is that of the training people alone. Around it, each covariance becomes a row of 113
# numbers, whose length is its affine-invariant distance from the mean.

mean = manifold.mean(train)
train_rows = manifold.coordinates(mean, train)
test_rows = manifold.coordinates(mean, test)
assert np.allclose(train_rows.mean(axis=0), 0)
assert np.allclose(np.linalg.norm(test_rows, axis=1), manifold.distances([mean], test)[0])

# %%
# A held-out score
# ----------------
# Any classifier takes those rows. This one chooses its penalty among the training people, and meets
# the others only once.

penalties = {"C": np.logspace(-3, 2, 6)}
classifier = GridSearchCV(LogisticRegression(), penalties, scoring="neg_log_loss")
classifier.fit(train_rows, train_labels)
correct = int(np.sum(classifier.predict(test_rows) == test_labels))
low, high = binomtest(correct, len(test)).proportion_ci()
print(f"{correct} of {len(test)} held-out people are classified correctly.")
print(f"The 95% interval for the accuracy is {low:.0%} to {high:.0%}, and chance is 50%.")
assert low > 0.5

# %%
# What sets the groups apart?
# ---------------------------
# ``from_coordinates`` takes each group's average row back to a covariance. The largest difference
# between their channel correlations is at channels 2 and 5, where it was put.

averages = [train_rows[train_labels == label].mean(axis=0) for label in (False, True)]
correlations = []
for channels, _ in manifold.from_coordinates(mean, averages):
    deviations = np.sqrt(channels.diagonal())
    correlations.append(channels / np.outer(deviations, deviations))
difference = correlations[1] - correlations[0]
assert set(np.unravel_index(np.abs(difference).argmax(), difference.shape)) == {2, 5}

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
log_odds = classifier.decision_function(test_rows)
bins = np.histogram_bin_edges(log_odds, 20)
for label, name in (False, "controls"), (True, "patients"):
    left.hist(log_odds[test_labels == label], bins, alpha=0.6, label=name)
left.axvline(0, color="black", linewidth=0.8)
left.set(title="Held-out people", xlabel="log odds of being a patient", ylabel="people")
left.legend(frameon=False)
image = right.imshow(difference, cmap="RdBu_r", vmin=-0.4, vmax=0.4)
right.set(title="Patients less controls", xlabel="channel", ylabel="channel")
figure.colorbar(image, label="difference in correlation")
plt.show()
