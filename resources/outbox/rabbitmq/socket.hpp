#pragma once

#include <troth/fork.hpp>
#include <troth/task.hpp>

#include <string>
#include <string_view>

namespace troth::rabbitmq {

/// A TCP connection that never blocks once it is made. Its calls throw std::runtime_error.
class Socket {
 public:
  /// The deadline covers the search for the host's name too.
  Socket(const std::string& host, int port, Deadline deadline, const Event& interrupt);
  Socket(const Socket&) = delete;
  Socket& operator=(const Socket&) = delete;
  /// Resets the connection, so that nothing which is still unsent arrives later.
  ~Socket();

  [[nodiscard]] int descriptor() const { return descriptor_; }

  /// Says how many bytes it took. If the peer has gone that is none, and `read_into` says why.
  [[nodiscard]] std::size_t write(std::string_view bytes) const;
  /// Appends some of what has come, and says whether there was any.
  bool read_into(std::string& bytes) const;

 private:
  /// Gives the error's number, or 0.
  int open(int family);

  int descriptor_ = -1;
  Uninherited uninherited_;
};

}  // namespace troth::rabbitmq
