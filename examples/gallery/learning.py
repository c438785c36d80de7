"""Logistic regression as a scikit-learn estimator, with its radius chosen by GridSearchCV.

The data are scikit-learn's copy of the Wisconsin breast cancer set. The model trains on 60 rows, and six of their
labels are flipped on purpose. The adversary moves features and flips labels, within a Wasserstein ball.
"""

import cvxpy as cp
import numpy as np
import report
from scipy.special import expit
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.datasets import load_breast_cancer
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss
from sklearn.model_selection import GridSearchCV, train_test_split
from sklearn.preprocessing import StandardScaler

import cvxdro as dro

RADII = [0.01, 0.03, 0.1, 0.3]


class RobustLogistic(ClassifierMixin, BaseEstimator):
    def __init__(self, radius=0.03, label_cost=2.0):
        self.radius, self.label_cost = radius, label_cost

    def fit(self, X, y):
        self.classes_ = np.unique(y)
        samples = np.column_stack([X, np.where(y == self.classes_[1], 1, -1)])
        xi = dro.RandomVariable(dro.Box(-np.inf, np.full(X.shape[1], np.inf)).with_labels([-1, 1]))
        ball = dro.WassersteinSet(xi, samples, self.radius, label_cost=self.label_cost)
        w, b = cp.Variable(X.shape[1]), cp.Variable()
        loss = cp.logistic(-xi[-1] * (xi[:-1] @ w + b))
        self.problem_ = cp.Problem(cp.Minimize(dro.max_expectation(loss, ball)))
        self.problem_.solve(method="dro")
        self.coef_, self.intercept_ = w.value, b.value
        return self

    def predict_proba(self, X):
        margin = X @ self.coef_ + self.intercept_
        return expit(np.column_stack([-margin, margin]))

    def predict(self, X):
        return self.classes_[self.predict_proba(X).argmax(1)]


def load():
    X, y = load_breast_cancer(return_X_y=True)
    X, X_test, y, y_test = train_test_split(X[:, :10], y, train_size=60, stratify=y, random_state=0)
    y[:6] = 1 - y[:6]
    scaler = StandardScaler().fit(X)
    return scaler.transform(X), y, scaler.transform(X_test), y_test


def judge(model, X, y):
    return log_loss(y, model.predict_proba(X)), 100 * np.mean(model.predict(X) == y)


def main(picture):
    X, y, X_test, y_test = load()
    folds = {"scoring": "neg_log_loss", "cv": 3, "error_score": "raise"}
    search = GridSearchCV(RobustLogistic(), {"radius": RADII}, **folds).fit(X, y)
    ridge = GridSearchCV(LogisticRegression(), {"C": [0.01, 0.1, 1, 10, 100]}, **folds).fit(X, y)
    models = {
        "sample average": RobustLogistic(0).fit(X, y),
        f"radius {search.best_params_['radius']}": search,
        "ridge": ridge,
    }
    rows = [judge(model, X_test, y_test) for model in models.values()]
    report.table(["Model", "Test log loss", "Test accuracy (%)"], models, rows, [2, 1])

    validation, test = report.panels()
    validation.semilogx(RADII, -search.cv_results_["mean_test_score"], "o-", color=report.ROBUST)
    validation.axvline(search.best_params_["radius"], color="0.6", linestyle=":")
    validation.set(title="Cross-validated log loss", xlabel="Radius")
    test.bar(list(models), [row[0] for row in rows], color=[report.PLAIN, report.ROBUST, "0.6"])
    test.set(title="Test log loss")
    report.save(picture)


if __name__ == "__main__":
    main(report.PICTURES / "learning.png")
