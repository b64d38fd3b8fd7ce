#pragma once

// Work that may have to wait, written once for every kind of caller.
//
// A Task suspends only in troth::wait. Whoever drives it chooses how to wait: block_on polls on the
// calling thread, and an Asio event loop watches the same descriptors without blocking. So one thread
// can drive several branches at once, with no hand-off.

#include <chrono>
#include <coroutine>
#include <exception>
#include <functional>
#include <memory>
#include <optional>
#include <type_traits>
#include <utility>
#include <vector>

namespace troth {

using Duration = std::chrono::milliseconds;
using Deadline = std::chrono::steady_clock::time_point;

inline constexpr Deadline no_deadline = Deadline::max();

/// The moment that is `duration` from now, or no_deadline if the clock cannot count that far.
[[nodiscard]] Deadline after(Duration duration);

namespace detail {
class Subscription;
struct TaskAccess;
template <class Token>
struct AsioBridge;
}  // namespace detail

/// A flag that is set once, and wakes the tasks that wait for it. Copies share the flag. Thread-safe.
class Event {
 public:
  Event();

  void set() const noexcept;
  [[nodiscard]] bool is_set() const noexcept;

 private:
  friend class detail::Subscription;
  struct State;
  std::shared_ptr<State> state_;
};

/// What a task waits for. The first of these to happen ends the wait. The events must outlive it.
struct Wait {
  int descriptor = -1;               ///< Ready when it can be read, or is closed.
  bool or_writable = false;          ///< The descriptor is also ready when it can be written.
  const Event* event = nullptr;      ///< Ready when it is set.
  const Event* interrupt = nullptr;  ///< Interrupted when it is set.
  Deadline deadline = no_deadline;
};

enum class Woken { ready, interrupted, timed_out };

namespace detail {

/// A chain of tasks that await each other.
struct Fiber {
  std::coroutine_handle<> innermost;  ///< Null when the chain has finished.
  const Wait* wait = nullptr;         ///< Null when it can run.
  Woken woken = Woken::ready;
  Fiber* children = nullptr;  ///< What troth::all runs for it.
  std::size_t child_count = 0;
  bool may_block = false;
};

struct Promise {
  /// A thread keeps the frames that it has freed, for its next tasks.
  static void* operator new(std::size_t size);
  static void operator delete(void* frame, std::size_t size) noexcept;

  // A finished task returns to the driver, which resumes the caller. The stack stays flat even where
  // the compiler does not turn a direct transfer into a jump.
  std::suspend_always final_suspend() noexcept {  // NOLINT(readability-make-member-function-const)
    fiber->innermost = caller;
    return {};
  }
  std::suspend_always initial_suspend() noexcept { return {}; }
  void unhandled_exception() noexcept { error = std::current_exception(); }

  Fiber* fiber = nullptr;
  std::coroutine_handle<> caller;
  std::exception_ptr error;
};

template <class T>
struct ValuePromise : Promise {
  void return_value(T result) { value.emplace(std::move(result)); }
  std::optional<T> value;
};

template <>
struct ValuePromise<void> : Promise {
  void return_void() noexcept {}
};

/// Runs the fiber to its end on this thread.
void drive(Fiber& fiber);

class WaitAwaiter : public std::suspend_always {
 public:
  explicit WaitAwaiter(const Wait& wait) : wait_(wait) {}

  template <class P>
  void await_suspend(std::coroutine_handle<P> task) noexcept {
    fiber_ = task.promise().fiber;
    fiber_->wait = &wait_;
  }
  Woken await_resume() const noexcept { return fiber_->woken; }

 private:
  Wait wait_;
  Fiber* fiber_ = nullptr;
};

/// Gives a task its own fiber, without suspending it.
class ThisFiber : public std::suspend_always {
 public:
  template <class P>
  bool await_suspend(std::coroutine_handle<P> task) noexcept {
    fiber_ = task.promise().fiber;
    return false;
  }
  [[nodiscard]] Fiber* await_resume() const noexcept { return fiber_; }

 private:
  Fiber* fiber_ = nullptr;
};

}  // namespace detail

/// A coroutine that starts when it is awaited by another Task, or given to block_on. It owns its
/// frame: to destroy an unfinished Task abandons the work, and runs the destructors of its locals.
template <class T = void>
class [[nodiscard]] Task {
 public:
  struct promise_type : detail::ValuePromise<T> {
    Task get_return_object() { return Task{std::coroutine_handle<promise_type>::from_promise(*this)}; }
  };

  Task(Task&& other) noexcept : handle_(std::exchange(other.handle_, {})) {}
  Task& operator=(Task&& other) noexcept {
    std::swap(handle_, other.handle_);
    return *this;
  }
  ~Task() {
    if (handle_) handle_.destroy();
  }

  class Awaiter : public std::suspend_always {
   public:
    explicit Awaiter(Task& task) : task_(&task) {}

    template <class P>
    void await_suspend(std::coroutine_handle<P> caller) noexcept {
      task_->handle_.promise().caller = caller;
      task_->start_on(*caller.promise().fiber);
    }
    T await_resume() { return task_->result(); }

   private:
    Task* task_;
  };

  Awaiter operator co_await() && noexcept { return Awaiter{*this}; }

  /// With <troth/asio.hpp>, starts it as an Asio operation. An `asio::awaitable` can also co_await it.
  template <class Token>
  requires std::is_class_v<std::decay_t<Token>>
  auto operator()(Token&& token) && { return detail::AsioBridge<Token>::initiate(std::move(*this), token); }

 private:
  friend struct detail::TaskAccess;
  explicit Task(std::coroutine_handle<promise_type> handle) : handle_(handle) {}

  void start_on(detail::Fiber& fiber) noexcept {
    handle_.promise().fiber = &fiber;
    fiber.innermost = handle_;
  }

  T result() {
    if (handle_.promise().error) std::rethrow_exception(handle_.promise().error);
    if constexpr (!std::is_void_v<T>) return std::move(*handle_.promise().value);
  }

  std::coroutine_handle<promise_type> handle_;
};

namespace detail {

/// For drivers.
struct TaskAccess {
  /// Makes the task the next that the fiber resumes.
  template <class T>
  static void start(Task<T>& task, Fiber& fiber) noexcept {
    task.start_on(fiber);
  }
  /// Returns or throws what the finished task did.
  template <class T>
  static T result(Task<T>& task) {
    return task.result();
  }
};

}  // namespace detail

/// Runs a task to its end on the calling thread, and returns or throws what it did.
template <class T>
T block_on(Task<T> task) {
  detail::Fiber fiber;
  detail::TaskAccess::start(task, fiber);
  detail::drive(fiber);
  return detail::TaskAccess::result(task);
}

/// `co_await wait({...})` suspends a task, and gives a Woken.
[[nodiscard]] inline detail::WaitAwaiter wait(const Wait& until) { return detail::WaitAwaiter{until}; }

Task<> sleep_for(Duration duration);

/// Runs the tasks at once, and ends when all have. Then throws the first one's error, if any failed.
Task<> all(std::vector<Task<>> tasks);

/// Whether the calling task has its thread to itself, so that a blocking call delays nothing else.
Task<bool> may_block();

namespace detail {
Task<> run_blocking(const std::function<void()>& work);
/// Whether this thread is in such a call.
[[nodiscard]] bool is_offloaded() noexcept;
}  // namespace detail

/// Makes a Task of a blocking call. It runs on the calling thread if that delays nothing else, and
/// otherwise on a thread of its own. Either way it is in no scope.
template <class Work>
Task<std::invoke_result_t<Work&>> offload(Work work) {
  using Result = std::invoke_result_t<Work&>;
  if constexpr (std::is_void_v<Result>) {
    const std::function<void()> call = std::ref(work);
    co_await detail::run_blocking(call);
  } else {
    std::optional<Result> result;
    const std::function<void()> call = [&] { result.emplace(work()); };
    co_await detail::run_blocking(call);
    co_return std::move(*result);
  }
}

}  // namespace troth
