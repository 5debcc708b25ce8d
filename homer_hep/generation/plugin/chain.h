// Following one try at breaking a string, for what no hook is told. generation/chains.py does the same, and says why.
#ifndef HOMER_CHAIN_H
#define HOMER_CHAIN_H

#include "Pythia8/Pythia.h"
#include "model.h"

namespace HomerHep {

// The hadron that ends a chain, with `idLast`, which is made of what is left.
struct FinalTwo {
  int idOld, idNew, idHad, idOther, idLast, stage;
  double dpx, dpy, order;
  bool fromPos;
};

class Chain {
 public:
  // A junction leg has no negative end.
  void start(const Pythia8::StringEnd* positive, const Pythia8::StringEnd* negative, std::vector<int> partons,
             const Pythia8::Event& event) {
    ends_[0] = positive, ends_[1] = negative;
    partons_.swap(partons);
    for (int side = 0; side < 2; ++side) sides_[side] = {ends_[side] ? ends_[side]->flavOld.id : 0, FIRST, false};
    open_ = negative, joined_ = false;
    left_ = Pythia8::Vec4();
    if (open_ && inside(event))
      for (int parton : partons_) left_ += event[parton].p();
    far_ = left_.mCalc() > DECIDING_MASS;
    nextRank_ = positive->flavOld.rank + 1;
    forgetDraw();
  }

  bool isFar() const { return far_; }

  int stageAt(const Pythia8::StringEnd& end) const { return sides_[!end.fromPos].stage; }

  bool isUnseen(const Pythia8::StringEnd& end) const { return sides_[!end.fromPos].unseen; }

  void step(const Pythia8::StringEnd& end, const Pythia8::Vec4& hadron, bool vetoed) {
    if (vetoed) return end.fromPos ? forgetDraw() : void();
    sides_[!end.fromPos] = {-end.flavNew.id, isDiquark(end.flavOld.id) ? AFTER_DIQUARK : AFTER_QUARK,
                            open_ && std::abs(hadron.eta()) > SEEN_ETA};
    nextRank_ += end.fromPos;
    if (far_) far_ = (left_ -= hadron).mCalc() > DECIDING_MASS;
    if (hadron.e() < 0) open_ = false;
  }

  void join(const Pythia8::Vec4& one, const Pythia8::Vec4& two, const Pythia8::Event& event) {
    if (!open_) return;
    last_ = drawn();
    const Pythia8::StringEnd& end = *ends_[!last_.fromPos];
    last_.dpx = end.pxHad - end.pxOld, last_.dpy = end.pyHad - end.pyOld;
    last_.idLast = ends_[last_.fromPos]->idHad;
    last_.order = signedLambda(one, two, event);
    joined_ = true;
  }

  // Null if the chain drew no last flavour, or has been finished before.
  const FinalTwo* finish() {
    if (!open_) return nullptr;
    open_ = false;
    if (!joined_) last_ = drawn();
    return &last_;
  }

  void drop() { open_ = false; }

 private:
  static constexpr double DECIDING_MASS = 7, SEEN_ETA = 4;

  struct Side {
    int id, stage;
    bool unseen;
  };

  const Pythia8::StringEnd* ends_[2];
  Side sides_[2];
  std::vector<int> partons_;
  FinalTwo last_;
  int nextRank_ = 0;
  Pythia8::Vec4 left_;
  bool open_ = false, joined_ = false, far_ = false;

  bool inside(const Pythia8::Event& event) const {
    return std::all_of(partons_.begin(), partons_.end(), [&](int at) { return at >= 0 && at < event.size(); });
  }

  void forgetDraw() { const_cast<Pythia8::StringEnd*>(ends_[0])->flavNew.rank = -1; }

  FinalTwo drawn() const {
    int side = ends_[0]->flavNew.rank != nextRank_;
    const Pythia8::StringEnd &end = *ends_[side], &other = *ends_[1 - side];
    int idOld = sides_[side].id, idNew = end.flavNew.id, idOther = sides_[1 - side].id;
    bool flipped = isTriplet(idNew) == isTriplet(idOld);
    bool combined = flipped && !(isDiquark(idNew) && isDiquark(idOther)) && other.pxNew == -end.pxNew;
    return {idOld,     flipped ? -idNew : idNew, end.idHad, idOther, combined ? other.idHad : 0, sides_[side].stage,
            end.pxNew, end.pyNew,                NAN,       side == 0};
  }

  Pythia8::StringRegion piece(int index, const Pythia8::Event& event) const {
    auto share = [&](int at) { return event[partons_[at]].p() * (event[partons_[at]].isGluon() ? 0.5 : 1.); };
    Pythia8::StringRegion region;
    if (index >= 0 && index + 1 < int(partons_.size()))
      region.setUp(share(index), share(index + 1), 0, 0, false, ends_[0]->mVecRatio);
    return region;
  }

  template <class Vector>
  static Pythia8::Vec4 between(int first, int last, double head, double tail, Vector vector) {
    if (first == last) return vector(first) * (head > tail ? head - tail : 1.);
    Pythia8::Vec4 sum;
    for (int at = first; at <= last; ++at) sum += vector(at) * (at == first ? head : at == last ? 1 - tail : 1.);
    return sum;
  }

  double signedLambda(const Pythia8::Vec4& one, const Pythia8::Vec4& two, const Pythia8::Event& event) const {
    using Pythia8::Vec4;
    const Pythia8::StringEnd &pos = *ends_[0], &neg = *ends_[1];
    if (!inside(event)) return NAN;
    auto forward = [&](int at) { return piece(at, event).pPos; };
    auto backward = [&](int at) { return piece(pos.iMax - at, event).pNeg; };
    Vec4 p = between(pos.iPosOld, neg.iPosOld, pos.xPosOld, neg.xPosOld, forward);
    Vec4 n = between(neg.iNegOld, pos.iNegOld, neg.xNegOld, pos.xNegOld, backward), d = p - n;
    if (std::abs(d.px()) + std::abs(d.py()) + std::abs(d.pz()) + std::abs(d.e()) < 1e-4 * (p.e() + n.e())) {
      Vec4 delta = forward(pos.iPosOld + 1) - backward(neg.iNegOld + 1);
      p -= delta, n += delta;
    }
    double area2 = (p * n) * (p * n) - (p * p) * (n * n);
    if (!(area2 > 0)) return NAN;
    double found = 2 * ((one * n) * (two * p) - (one * p) * (two * n)) / std::sqrt(area2);
    double px = pos.pxHad + neg.pxHad, py = pos.pyHad + neg.pyHad;
    double excess = (one + two).m2Calc() + px * px + py * py - pos.mT2Had - neg.mT2Had;
    double size = std::sqrt(std::max(excess * excess - 4 * pos.mT2Had * neg.mT2Had, 0.));
    return std::abs(std::abs(found) - size) < 0.01 * (1 + size) ? std::copysign(size, found) : NAN;
  }
};

}  // namespace HomerHep

#endif
