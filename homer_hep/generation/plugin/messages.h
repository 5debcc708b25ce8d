// What the plugin tells the user. Nothing goes through PYTHIA's logger, which a quiet card silences.
#ifndef HOMER_MESSAGES_H
#define HOMER_MESSAGES_H

#include <iostream>
#include <mutex>
#include <set>
#include <stdexcept>
#include <string>

namespace HomerHep {

// A mistake in the card or the model file. The message names the cause and the mend.
struct Refusal : std::runtime_error {
  using std::runtime_error::runtime_error;
};

inline void tell(const Refusal& error) { std::cerr << " homer-hep Error: " + std::string(error.what()) + "\n"; }

// Once, however many streams and calls of init() there are.
inline void warn(const std::string& text) {
  static std::mutex mutex;
  static std::set<std::string> told;
  std::lock_guard<std::mutex> lock(mutex);
  if (told.insert(text).second) std::cerr << " homer-hep Warning: " + text + "\n";
}

}  // namespace HomerHep

#endif
