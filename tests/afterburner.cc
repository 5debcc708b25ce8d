// afterburner OUTPUT EVENTS PROGRAMS EVTGEN_DATA LINE...: PYTHIA, then any of evtgen, tauola and photos, as HepMC3.
#include "Pythia8Plugins/EvtGen.h"
#include "Pythia8Plugins/HepMC3.h"
#include "Photos/Photos.h"
#include "Photos/PhotosHepMC3Event.h"
#include "Tauola/Tauola.h"
#include "Tauola/TauolaHepMC3Event.h"

int main(int count, char** words) {
  const std::string programs = words[3], data = words[4];
  auto uses = [&](const char* name) { return programs.find(name) != std::string::npos; };
  Pythia8::Pythia pythia;
  for (int at = 5; at < count; ++at) pythia.readString(words[at]);
  if (!pythia.init()) return 1;
  auto* evtgen = uses("evtgen") ? new Pythia8::EvtGenDecays(&pythia, data + "/DECAY.DEC", data + "/evt.pdl") : nullptr;
  if (uses("tauola")) Tauolapp::Tauola::initialize();
  if (uses("photos")) Photospp::Photos::initialize();
  HepMC3::Pythia8ToHepMC3 converter;
  HepMC3::WriterAscii output(words[1]);
  for (int left = std::stoi(words[2]); left > 0; --left) {
    if (!pythia.next()) continue;
    if (evtgen) evtgen->decay();
    HepMC3::GenEvent event;
    converter.fill_next_event(pythia, &event);
    if (uses("tauola")) Tauolapp::TauolaHepMC3Event(&event).decayTaus();
    if (uses("photos")) Photospp::PhotosHepMC3Event(&event).process();
    output.write_event(event);
  }
  output.close();
}
