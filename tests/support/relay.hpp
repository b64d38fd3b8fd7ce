#pragma once

#include "tests/support/open_port.hpp"

#include <atomic>
#include <list>
#include <mutex>
#include <string>
#include <thread>

namespace test {

/// Passes TCP on from a free loopback port to another, and loses what it is told to.
class Relay {
 public:
  explicit Relay(int target_port);
  ~Relay();

  [[nodiscard]] int port() const { return listener_.port(); }

  enum class Fault {
    cut,           ///< Both sides are cut, and the server does not get the request.
    lose_reply,    ///< The server gets the request. When it answers, both sides are cut.
    lose_request,  ///< The client is cut. The server's side stays open, and hears nothing.
    go_silent,     ///< From that request on, no connection carries anything, and none is closed.
    hold_replies,  ///< From that request on, as hold_replies(true).
  };
  /// Strikes once, at the next request that holds the text.
  void at(const std::string& text, Fault fault);
  /// Every connection that is open now loses its next reply.
  void lose_next_replies();
  /// While silent, it still accepts.
  void set_silent(bool silent) { silent_ = silent; }
  /// Requests still pass.
  void hold_replies(bool holds) { holds_replies_ = holds; }
  /// While closed, it cuts each new connection.
  void set_closed(bool closed) { closed_ = closed; }
  /// For new connections. Those that are open are cut.
  void retarget(int port);

  /// Every second new connection goes there.
  void alternate_with(int port);

  /// How often a client has spoken after its server had, or first.
  [[nodiscard]] int round_trips() const { return round_trips_; }
  /// All that clients have sent since the last call.
  std::string take_requests();

 private:
  struct Link {
    int client;
    int server;
    bool loses_reply = false;
    bool awaits_reply = false;
  };

  void serve();
  void accept_client();
  void pass_request(Link& link);
  void pass_reply(Link& link);

  OpenPort listener_;
  std::atomic<bool> stopping_ = false;
  std::atomic<bool> silent_ = false;
  std::atomic<bool> holds_replies_ = false;
  std::atomic<bool> closed_ = false;
  std::atomic<int> round_trips_ = 0;
  std::mutex mutex_;
  int target_;
  int other_target_ = 0;
  std::string trigger_;
  Fault fault_{};
  std::string requests_;
  std::list<Link> links_;
  std::thread thread_;
};

}  // namespace test
