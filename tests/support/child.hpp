#pragma once

#include "tests/support/process.hpp"

#include <sys/wait.h>
#include <unistd.h>

#include <csignal>
#include <functional>

namespace test {

/// A fork of the test, which runs a call and ends. It is killed with this object, or after a minute.
class Child {
 public:
  explicit Child(const std::function<std::string()>& call) : id_(::fork()) {
    if (id_ < 0) throw std::runtime_error{"cannot fork"};
    if (id_ > 0) return;
    ::alarm(60);
    try {
      write_file(folder_ / "said", call());
    } catch (const std::exception& error) {
      write_file(folder_ / "said", std::string{"it threw: "} + error.what());
    }
    ::_exit(0);
  }
  Child(const Child&) = delete;
  ~Child() {
    if (id_ == 0) return;
    ::kill(id_, SIGKILL);
    ::waitpid(id_, nullptr, 0);
  }

  [[nodiscard]] pid_t id() const { return id_; }

  /// Waits for what the call returned.
  std::string said() {
    int status = 0;
    ::waitpid(std::exchange(id_, 0), &status, 0);
    return status == 0 ? read_file(folder_ / "said") : "it hung or crashed";
  }

 private:
  TemporaryFolder folder_;
  pid_t id_;
};

}  // namespace test
