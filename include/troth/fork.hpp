#pragma once

// What an adapter needs to be safe in a process that forks.
//
// A child has a copy of its parent's memory and descriptors, and none of its other threads. So it must not
// use, close or destroy what the parent opened. A Manager sees to that for the journal and the resources
// that it owns. These are for the descriptors, and for calls that do not pass through a manager or a scope.

#include <cstdint>
#include <memory>
#include <string_view>

namespace troth {

/// Remembers the process that made it. A member of whatever cannot be used after a fork.
class HomeProcess {
 public:
  HomeProcess() noexcept;

  /// Whether this is a child of that process. Takes no lock, and makes no system call.
  [[nodiscard]] bool is_inherited() const noexcept;

  /// In a child, throws IllegalState about a `kind` such as "queue", and its name if it has one.
  void refuse_if_inherited(std::string_view kind, std::string_view name = {}) const;

 private:
  std::uint64_t generation_;
  long process_;
};

/// For a destructor that finds itself in a child: keeps the thing until the process ends, and never destroys
/// it.
void leave_alone(std::shared_ptr<const void> inherited) noexcept;

/// Keeps a descriptor out of child processes, so that a lock or a connection ends with its owner.
///
/// It marks the descriptor close-on-exec. While it lives, a forked child finds /dev/null under that number.
/// It never closes the descriptor. If a client library does, and the number is used again, the new file is
/// left alone.
class Uninherited {
 public:
  Uninherited() noexcept = default;
  /// Does nothing for a descriptor that is negative or not open.
  explicit Uninherited(int descriptor);
  Uninherited(Uninherited&& other) noexcept;
  Uninherited& operator=(Uninherited&& other) noexcept;
  ~Uninherited();

 private:
  std::uint64_t ticket_ = 0;
};

/// Makes a fork on another thread wait. Hold one from the opening of a descriptor until it is Uninherited, if
/// that takes only a moment. They nest, and several threads can hold one. Do not fork or suspend under it.
class ForkPause {
 public:
  ForkPause();
  ForkPause(const ForkPause&) = delete;
  ForkPause& operator=(const ForkPause&) = delete;
  ~ForkPause();
};

/// Rises with each fork. For a connect that is too slow for a ForkPause: if this has changed by the time that
/// the socket is Uninherited, a child may hold a copy. Close the connection, and make another.
[[nodiscard]] std::uint64_t fork_count() noexcept;

}  // namespace troth
