#pragma once

// The parts that both ways to drive a task share: on a blocked thread, and on an event loop.

#include <troth/fork.hpp>
#include <troth/task.hpp>

#include <vector>

namespace troth::detail {

/// Is told, from any thread, that an event was set. It must not block or touch that event.
class Waker {
 public:
  virtual void wake() noexcept = 0;

 protected:
  ~Waker() = default;
};

/// Connects a waker to the events that some fibers wait for. After the destructor, no wake is in progress.
class Subscription {
 public:
  /// Wakes at once if an event is already set.
  Subscription(const std::vector<Fiber*>& waiting, Waker& waker);
  Subscription(const Subscription&) = delete;
  Subscription& operator=(const Subscription&) = delete;
  ~Subscription();

 private:
  Waker& waker_;
  std::vector<Event> events_;
};

/// Runs the fiber and its children until all wait. Returns whether it has finished.
/// Throws IllegalState in a child of the process that started it, or both would take its next step.
bool advance(Fiber& fiber, const HomeProcess& home);

/// The fiber, or those of its descendants, that are in troth::wait.
std::vector<Fiber*> waiting_fibers(Fiber& root);
void collect_waiting(Fiber& fiber, std::vector<Fiber*>& waiting);

Deadline earliest_deadline(const std::vector<Fiber*>& waiting);

/// Makes runnable the fibers whose wait is over. Does not block.
void check_waits(const std::vector<Fiber*>& waiting);
/// The same, but blocks until one may be.
void sleep_for_any(const std::vector<Fiber*>& waiting);

/// Runs the fiber on this thread until it has finished, and returns true, or until it waits with `is_parked`
/// set. Another thread may then go on with it.
bool drive_until(Fiber& fiber, const bool& is_parked);

}  // namespace troth::detail
