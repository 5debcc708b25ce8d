// What stays in a Pythia object when its host replaces the hooks, so that the plugin is never lost without a word.
#ifndef HOMER_ANCHOR_H
#define HOMER_ANCHOR_H

#include "Pythia8/Pythia.h"
#include "messages.h"

namespace HomerHep {

// A fragmentation model that fragments nothing.
class Anchor : public Pythia8::FragmentationModel {
 public:
  // PYTHIA keeps bare pointers to every hook that it has initialised, so these must live as long as it does.
  std::set<Pythia8::UserHooksPtr> hooks;
  // The plugin's hook sets this earlier in each init().
  bool hooked = false;
  std::function<void()> beforeStrings;

  bool init(Pythia8::StringFlav*, Pythia8::StringPT*, Pythia8::StringZ*, Pythia8::FragModPtr) override {
    if (hooked) {
      hooked = false;
      return true;
    }
    Refusal error("The host removed the plugin's hook before this init(), and PYTHIA loads plugins only once. "
                  "Keep the hooks of the first init(), or make a new Pythia object.");
    tell(error);
    // PYTHIA ignores what this function returns.
    throw error;
  }

  bool fragment(int system, Pythia8::ColConfig&, Pythia8::Event&, bool, bool) override {
    if (system < 0) beforeStrings();
    return true;
  }
};

}  // namespace HomerHep

#endif
