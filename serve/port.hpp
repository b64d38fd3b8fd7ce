#pragma once

#include "resources/service/wire/address.hpp"
#include "resources/service/wire/http.hpp"
#include "resources/service/wire/messages.hpp"
#include "resources/service/wire/secrets.hpp"

#include <troth/errands.hpp>
#include <troth/log.hpp>

#include <list>
#include <thread>

namespace troth::serving {

/// The listening socket and its connections.
///
/// One thread waits for all strangers at once, so a slow one costs only its buffer. A connection gets a
/// thread of its own with its first signed request, and its requests may then block.
class Port {
 public:
  /// Gets a request that was signed with that secret. To throw is to refuse it for now.
  using Answer = std::function<wire::Reply(const wire::Request& request, const std::string& secret)>;

  /// `tls` has no certificate for plain HTTP. Throws ConfigError.
  Port(const wire::Address& address, net::TlsSettings tls, std::size_t max_connections,
       wire::Secrets& secrets, const Log& log);
  Port(const Port&) = delete;
  Port& operator=(const Port&) = delete;
  ~Port() { close(); }

  [[nodiscard]] std::uint16_t number() const { return number_; }
  /// Until then, connections wait.
  void open(Answer answer);
  /// Waits for the requests that are under way.
  void close();

 private:
  struct Signed {
    wire::Action action;
    wire::HttpRequest message;
    std::string secret;
  };
  struct Guest {
    Event evicted;
    Deadline idle_since = no_deadline;
    bool has_left = false;
    std::thread thread;
  };

  Task<> accept_strangers();
  void let_in(net::Socket socket);
  Task<> meet(std::unique_ptr<wire::Channel> channel, std::list<Event>::iterator place);
  /// Nothing if the client has gone, or has been refused.
  Task<std::optional<Signed>> hear(wire::Channel& channel, wire::Patience patience);
  [[nodiscard]] bool seat(std::unique_ptr<wire::Channel>& channel, Signed& first);
  Task<> attend(wire::Channel& channel, Signed first, Guest& guest);
  [[nodiscard]] wire::HttpReply reply_to(const Signed& request) const;
  void renew_certificate();
  void complain(const std::string& why);

  wire::Secrets& secrets_;
  const Log& log_;
  std::size_t max_connections_;
  std::optional<net::Socket> listener_;
  std::uint16_t number_ = 0;
  Answer answer_;

  // For the doorman's thread.
  net::TlsSettings tls_;
  net::TlsContext tls_context_;
  std::pair<std::filesystem::file_time_type, std::filesystem::file_time_type> certificate_written_at_;
  std::list<Event> strangers_;  // The oldest first. Each is set to evict it.
  std::list<Event> evicted_strangers_;

  std::mutex mutex_;
  std::list<Guest> guests_;
  Deadline next_complaint_{};
  Errands doorman_;
};

}  // namespace troth::serving
