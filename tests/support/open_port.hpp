#pragma once

namespace test {

/// Listens on a free loopback port, for a test that passes TCP on to another.
class OpenPort {
 public:
  OpenPort();
  OpenPort(const OpenPort&) = delete;
  OpenPort& operator=(const OpenPort&) = delete;
  ~OpenPort();

  [[nodiscard]] int socket() const { return socket_; }
  [[nodiscard]] int port() const { return port_; }

  /// The caller owns both sockets.
  struct Pair {
    int client;
    int server;  ///< Yet to be connected.
  };
  [[nodiscard]] Pair accept() const;

 private:
  int socket_;
  int port_ = 0;
};

/// Below the range from which the kernel picks, so that no client takes it while its server is down. No two
/// calls give the same.
[[nodiscard]] int free_port();

[[nodiscard]] bool connect_to_loopback(int socket, int port);

}  // namespace test
