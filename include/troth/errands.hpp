#pragma once

// Work that must go on whatever becomes of the task that began it.
//
// A caller's coroutine may never be resumed: its event loop can stop, or block in a callback. So a task that
// holds something which others wait for, such as a turn or one of a few connections, runs here.

#include <troth/errors.hpp>
#include <troth/task.hpp>

#include <memory>
#include <optional>
#include <variant>

namespace troth {

/// The outcome of a task that Errands runs. Copies share it.
template <class T = void>
class Errand {
 public:
  /// Set when the task has ended, or has been abandoned.
  [[nodiscard]] const Event& done() const noexcept { return state_->done; }

  /// Once it is done: returns or throws what the task did.
  decltype(auto) result() const {  // NOLINT(modernize-use-nodiscard)
    if (state_->error) std::rethrow_exception(state_->error);
    if (!state_->value) throw ResourceError{"the work was abandoned, because its owner was closed"};
    if constexpr (!std::is_void_v<T>) return *state_->value;
  }

 private:
  friend class Errands;

  struct State {
    Event done;
    std::optional<std::conditional_t<std::is_void_v<T>, std::monostate, T>> value;
    std::exception_ptr error;
  };
  struct SetDone {
    void operator()(State* state) const noexcept { state->done.set(); }
    std::shared_ptr<State> owner;
  };

  /// A parameter is destroyed even if the task never starts.
  static Task<> carry_out(Task<T> task, std::unique_ptr<State, SetDone> state) {
    try {
      if constexpr (std::is_void_v<T>) {
        co_await std::move(task);
        state->value.emplace();
      } else {
        state->value.emplace(co_await std::move(task));
      }
    } catch (...) {
      state->error = std::current_exception();
    }
  }

  std::shared_ptr<State> state_ = std::make_shared<State>();
};

/// Runs tasks on one thread of its own, which starts with the first. Thread-safe.
///
/// A task may outlive its caller, so it must own its arguments. Stop this before the rest of what they use.
class Errands {
 public:
  Errands();
  Errands(const Errands&) = delete;
  Errands& operator=(const Errands&) = delete;
  ~Errands();

  /// The task must not throw. After `stop`, it is dropped.
  void spawn(Task<> task);

  template <class T>
  Errand<T> start(Task<T> task) {
    Errand<T> errand;
    spawn(Errand<T>::carry_out(std::move(task), {errand.state_.get(), {errand.state_}}));
    return errand;
  }

  /// Gives what the task gives. A caller that has a thread to itself keeps running, and so runs it there.
  template <class T>
  Task<T> run(Task<T> task) {
    const bool here = co_await may_block();
    if (here) co_return co_await std::move(task);
    const Errand<T> errand = start(std::move(task));
    co_await wait({.event = &errand.done()});
    if constexpr (std::is_void_v<T>) {
      errand.result();
    } else {
      co_return std::move(errand.result());
    }
  }

  /// The same, but the caller stops waiting when `interrupt` is set, and gets ResourceError. The task goes
  /// on.
  Task<> run(Task<> task, const Event& interrupt);

  /// Abandons the tasks, and ends the thread. None of the tasks may call it.
  void stop();

 private:
  class Thread;
  std::unique_ptr<Thread> thread_;
};

}  // namespace troth
