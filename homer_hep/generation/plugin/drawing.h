// Drawing z from a model. generation/sampling.py takes the same steps with the same random numbers.
#ifndef HOMER_DRAWING_H
#define HOMER_DRAWING_H

#include "Pythia8/Pythia.h"
#include "model.h"

namespace HomerHep {

// The breaks so far at the negative and at the positive end of a chain.
using Made = std::array<int, 2>;

inline Break breakAt(const Pythia8::StringEnd& end, const Made& made) {
  // Not pxNew: PYTHIA may have turned it into another string region.
  return {end.flavOld.id, end.flavNew.id,      end.pxHad - end.pxOld, end.pyHad - end.pyOld, end.mHad,
          double(end.fromPos), end.pxOld, end.pyOld, end.mT2Had, made[end.fromPos] < LEADING_BREAKS};
}

class ModelZ : public Pythia8::StringZ {
 public:
  const Pythia8::StringEnd* ends[2] = {nullptr, nullptr};
  const Made* made = nullptr;

  ModelZ() {
    for (int i = 0; i <= CELLS; ++i) grid_.push_back(Point(LOGIT_LOW + i * LOGIT_STEP));
    nodes_ = {LOGIT_LOW, -10};
    for (int i = -21; i <= 21; ++i) nodes_.push_back(i / 3.);
    for (double node : {10., 13., LOGIT_LOW + CELLS * LOGIT_STEP}) nodes_.push_back(node);
  }

  void use(std::shared_ptr<const Model> model, int variation) { model_ = model, variation_ = variation; }

  double zFrag(int idOld, int idNew, double mT2) override {
    for (const Pythia8::StringEnd* end : ends) {
      if (!end || end->mT2Had != mT2 || end->flavOld.id != idOld) continue;
      Break cut = breakAt(*end, *made);
      int kind = model_->kindOf(cut);
      if (kind < 0) continue;
      const Shape& shape = model_->shapes[kind];
      if (model_->isNetwork()) return fromNetwork(shape, cut);
      return fromSplines(shape, model_->variations[variation_].tilts[kind], mT2);
    }
    // A closed gluon loop's first cut makes no hadron and is in no history, so it keeps the baseline.
    return StringZ::zFrag(idOld, idNew, mT2);
  }

 private:
  static constexpr int CELLS = 400;
  static constexpr double LOGIT_LOW = -14, LOGIT_STEP = 0.08, HEADROOM = 0.25, A_AS_ZERO = 0.02;

  struct Point {
    double logit, z, lnZ, ln1mZ;
    explicit Point(double t) : logit(t), z(1 / (1 + std::exp(-t))), lnZ(std::log(z)), ln1mZ(lnZ - t) {}
  };

  std::shared_ptr<const Model> model_;
  int variation_ = 0;
  std::vector<Point> grid_;
  std::vector<double> nodes_;

  // z from (1 - z)^a z^-c exp(-b / z). PYTHIA's own sampler takes a small or negative a for 0.
  double fromLund(double a, double b, double c) {
    if (a >= A_AS_ZERO) return zLund(a, b, c);
    double peak = c > b ? b / c : 1;
    for (;;) {
      double z = 1 - std::pow(rndmPtr->flat(), 1 / (1 + a));
      if (z > 0 && z < 1 && rndmPtr->flat() < std::exp(b * (1 / peak - 1 / z) + c * std::log(peak / z))) return z;
    }
  }

  // The changed Lund function proposes. A spline never exceeds its largest coefficient, so this is exact.
  double fromSplines(const Shape& shape, const Tilt& tilt, double mT2) {
    auto across = acrossMT2(mT2);
    double along[Z_SPLINES], b = shape.b + tilt.b;
    for (int i = 0; i < Z_SPLINES; ++i) along[i] = tilt.along(i, across);
    double top = *std::max_element(along, along + Z_SPLINES);
    for (;;) {
      double z = fromLund(shape.a + tilt.a, b * mT2, shape.c + b * shape.bowlerAt(mT2));
      if (rndmPtr->flat() < std::exp(Cubic::alongZ(z).of(along) - top)) return z;
    }
  }

  // A staircase in logit z proposes, with g1 interpolated between nodes. The true g1 then decides.
  double fromNetwork(const Shape& shape, const Break& cut) {
    double c = shape.c + shape.b * shape.bowlerAt(cut.mT2);
    auto lund = [&](const Point& p) { return (shape.a + 1) * p.ln1mZ + (1 - c) * p.lnZ - shape.b * cut.mT2 / p.z; };
    std::vector<double> g, heights, cumulative;
    for (double node : nodes_) g.push_back(model_->g1(cut, node));
    size_t n = 0;
    for (const Point& p : grid_) {
      while (n + 2 < nodes_.size() && p.logit > nodes_[n + 1]) ++n;
      heights.push_back(lund(p) + g[n] + (g[n + 1] - g[n]) * (p.logit - nodes_[n]) / (nodes_[n + 1] - nodes_[n]));
    }
    double top = *std::max_element(heights.begin(), heights.end()), total = 0;
    for (int i = 0; i < CELLS; ++i) {
      heights[i] = std::max(heights[i], heights[i + 1]);
      cumulative.push_back(total += std::exp(heights[i] - top));
    }
    for (;;) {
      auto cell = std::lower_bound(cumulative.begin(), cumulative.end(), rndmPtr->flat() * total) - cumulative.begin();
      Point p(LOGIT_LOW + (cell + rndmPtr->flat()) * LOGIT_STEP);
      if (rndmPtr->flat() < std::exp(lund(p) + model_->g1(cut, p.logit) - heights[cell] - HEADROOM)) return p.z;
    }
  }
};

class ModelFragmentation : public Pythia8::LundFragmentation {
 public:
  ModelZ z;

  bool init(Pythia8::StringFlav* flavours, Pythia8::StringPT* pT, Pythia8::StringZ*,
            Pythia8::FragModPtr modifier) override {
    registerSubObject(z);
    return z.init() && LundFragmentation::init(flavours, pT, &z, modifier);
  }
};

}  // namespace HomerHep

#endif
