#pragma once

#include <troth/fork.hpp>
#include <troth/task.hpp>

#include <cstdint>
#include <string>
#include <string_view>

namespace troth::net {

/// A TCP socket that never blocks. Its calls throw std::runtime_error.
class Socket {
 public:
  /// The deadline covers the search for the host's name too. The destructor resets such a connection, so that
  /// nothing which is still unsent arrives later.
  static Task<Socket> connect(std::string host, int port, Deadline deadline, const Event* interrupt);
  /// Blocks for the search of the name.
  [[nodiscard]] static Socket listen(const std::string& host, int port);

  Socket(Socket&& other) noexcept;
  Socket& operator=(Socket&&) = delete;
  ~Socket();

  [[nodiscard]] int descriptor() const { return descriptor_; }
  [[nodiscard]] std::uint16_t own_port() const;

  /// For one that listens. Nothing if nobody waits.
  [[nodiscard]] std::optional<Socket> accept() const;

  /// Says how many bytes it took. If the peer has gone that is none, and `read_into` says why.
  [[nodiscard]] std::size_t write(std::string_view bytes) const;
  /// Appends some of what has come, and says whether there was any.
  bool read_into(std::string& bytes) const;

 private:
  /// Needs a ForkPause. Throws for a descriptor that could not be made.
  explicit Socket(int descriptor);
  [[nodiscard]] static Socket open(int family);

  int descriptor_;
  Uninherited uninherited_;
};

/// A numeric address of this host, by its name. Blocks.
[[nodiscard]] std::string address_of_this_host();

}  // namespace troth::net
