#pragma once

#include <troth/listener.hpp>

#include <csignal>
#include <cstdlib>

// Kills the process, as kill -9 would, after the step of a commit that CRASH_AFTER names.
class Crash final : public troth::Listener {
 public:
  void on_step(const Step& step) noexcept override {
    const char* phase = std::getenv("CRASH_AFTER");
    if (phase != nullptr && step.phase == phase) std::raise(SIGKILL);
  }
};
