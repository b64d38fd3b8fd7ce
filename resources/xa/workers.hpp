#pragma once

#include <troth/task.hpp>

#include <functional>
#include <memory>

namespace troth::xa {

/// Threads that last, for calls that block. They start on demand. Thread-safe.
class Workers {
 public:
  explicit Workers(std::size_t most);
  Workers(const Workers&) = delete;
  Workers& operator=(const Workers&) = delete;
  /// Waits a moment for the jobs so far. A thread that is stuck is left behind.
  ~Workers();

  /// The job must own all that it uses, and must not throw.
  void post(std::function<void()> job);

 private:
  struct State;
  static void serve(State& state);

  std::shared_ptr<State> state_;
};

}  // namespace troth::xa
