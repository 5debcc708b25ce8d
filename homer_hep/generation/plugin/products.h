// The hadrons of small strings and the daughters of c and b hadrons. generation/products.py does the same.
#ifndef HOMER_PRODUCTS_H
#define HOMER_PRODUCTS_H

#include "Pythia8/Pythia.h"
#include "model.h"

namespace HomerHep {

// The heaviest quark of a hadron, a diquark or a quark.
inline int heaviestQuark(int id) {
  id = std::abs(id);
  return id < 10 ? id : std::max(id / 1000 % 10, id / 100 % 10);
}

// The entries from `first` to `last`. The `owner` is the decayed hadron, or the small string's first parton.
struct Group {
  int owner, first, last, mother, idPos, idNeg;
};

inline Group smallString(const Pythia8::Event& event, int index) {
  const Pythia8::Particle& hadron = event[index];
  int ends[2] = {0, 0}, count = 0;
  for (int i = hadron.mother1(); i <= hadron.mother2() && i < index; ++i)
    if (!event[i].isGluon()) ends[!isTriplet(event[i].id())] = event[i].id(), ++count;
  bool open = count == 2 && ends[0] && ends[1];
  return {hadron.mother1(), index, index, 0, ends[0] * open, ends[1] * open};
}

inline void findGroups(const Pythia8::Event& event, std::vector<Group>& groups) {
  groups.clear();
  size_t small = 0;
  for (int i = 0; i < event.size(); ++i) {
    const Pythia8::Particle& p = event[i];
    int status = p.statusAbs();
    if (status == 81 || status == 82 || status == 89) {
      if (small && groups[small - 1].last == i - 1 && groups[small - 1].owner == p.mother1()) {
        groups[small - 1].last = i;
      } else {
        groups.push_back(smallString(event, i));
        small = groups.size();
      }
    }
    if (p.status() > 0 || p.idAbs() < 400 || heaviestQuark(p.id()) < 4 || !p.isHadron()) continue;
    if (p.daughter2() > p.daughter1() && event[p.daughter1()].statusAbs() / 10 == 9)
      groups.push_back({i, p.daughter1(), p.daughter2(), p.id(), 0, 0});
  }
  std::stable_sort(groups.begin(), groups.end(), [](const Group& a, const Group& b) { return a.owner < b.owner; });
}

}  // namespace HomerHep

#endif
