#include "tests/gauntlet/subject/services.hpp"

#include "tests/gauntlet/subject/events.hpp"

#include <troth/outbox.hpp>
#include <troth/tcc.hpp>

#include <atomic>

namespace gauntlet {
namespace {

void report(const char* kind, const troth::TccCall& call) {
  emit(kind, {{"key", call.key}, {"token", call.payload}});
}

troth::TccAction action(std::string name, void (*hazard)()) {
  // A try that fails has arrived all the same. A confirm or cancel that fails has not.
  const auto reserve = [hazard](const troth::TccCall& call) {
    report("tried", call);
    hazard();
    return std::string{};
  };
  const auto finish = [hazard](const char* kind) {
    return [hazard, kind](const troth::TccCall& call) {
      hazard();
      report(kind, call);
    };
  };
  return {std::move(name), reserve, finish("confirmed"), finish("cancelled")};
}

void fail_now_and_then() {
  static std::atomic<unsigned> steps = 0;
  if (++steps % 3 == 0) throw std::runtime_error{"the service is busy"};
}

}  // namespace

void add_tcc(troth::Manager& manager) {
  manager.add<troth::Tcc>("tcc", std::vector{action("steady", [] {}), action("shaky", fail_now_and_then)});
}

void relay_to_history(troth::Manager& manager) {
  for (troth::Outbox* outbox : manager.resources<troth::Outbox>()) {
    outbox->relay_to(troth::callback_sink([](const troth::OutboxMessage& message) {
      emit("delivered", {{"token", message.body}, {"key", message.key}, {"message", message.id}});
    }));
  }
}

}  // namespace gauntlet
