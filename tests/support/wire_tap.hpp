#pragma once

#include "tests/support/open_port.hpp"

#include <array>
#include <atomic>
#include <list>
#include <mutex>
#include <optional>
#include <string>
#include <thread>
#include <vector>

namespace test {

/// Passes TCP on from a free loopback port to another, message by message, and strikes between two of them.
/// It knows how each protocol frames a message, and nothing of what one says. There must be no TLS.
class WireTap {
 public:
  enum class Framing { postgres, mariadb, each_byte };
  enum class Fault {
    cut,       ///< Both sides of the connection are closed.
    stall,     ///< The connection carries nothing more, not even its end. The others work.
    blackout,  ///< So does every connection, also a new one.
  };
  struct Message {
    bool is_request = false;
    char type = 0;  ///< PostgreSQL's letter, or else the first byte.
  };

  /// It watches the connections on which a client has sent the marker, as it is or in hexadecimal.
  WireTap(int target_port, Framing framing, std::string marker);
  WireTap(const WireTap&) = delete;
  ~WireTap();

  [[nodiscard]] int port() const { return listener_.port(); }

  /// Starts to record. The fault comes once that many messages have passed, in place of the next.
  void arm(std::optional<std::size_t> boundary = std::nullopt, Fault fault = Fault::cut);
  /// Gives the messages that have passed since, and then the one that was struck.
  std::vector<Message> disarm();
  [[nodiscard]] bool has_struck() const { return has_struck_; }

  /// All that was held arrives after all.
  void restore();
  void cut_all();
  /// The connections that a client has closed, and that the server still takes for open.
  [[nodiscard]] std::size_t orphans();

 private:
  struct Side {
    int socket = -1;
    std::string unsent{};  // What it has said.
    bool has_closed = false;
  };
  struct Link {
    Side client;
    Side server;
    bool has_begun = false;
    bool is_watched = false;
    bool is_stalled = false;
  };

  void serve();
  void accept_client();
  void pass(Link& link, bool is_request);
  void strike(Link& link);
  [[nodiscard]] std::size_t size_of_next(const Link& link, bool is_request) const;
  [[nodiscard]] bool is_dark(const Link& link) const { return is_blacked_out_ || link.is_stalled; }

  int target_;
  Framing framing_;
  std::array<std::string, 2> markers_;
  OpenPort listener_;
  std::atomic<bool> is_stopping_ = false;
  std::atomic<bool> has_struck_ = false;

  std::mutex mutex_;
  std::list<Link> links_;
  bool is_armed_ = false;
  std::optional<std::size_t> boundary_;
  Fault fault_ = Fault::cut;
  std::vector<Message> messages_;
  bool is_blacked_out_ = false;
  std::thread thread_;
};

}  // namespace test
