#pragma once

#include <troth/rabbitmq.hpp>

#include <optional>

struct amqp_connection_state_t_;
struct amqp_rpc_reply_t_;
struct amqp_method_t_;

namespace troth::rabbitmq {

struct Url {
  /// Throws ConfigError, whose message does not quote the url.
  explicit Url(std::string text);

  [[nodiscard]] std::string title() const { return "the broker on " + host + ":" + std::to_string(port); }

  std::string user;
  std::string password;
  std::string host;
  int port = 0;
  std::string vhost;
};

/// The broker closed the channel because of one message, and did not say which.
class Rejected : public ResourceError {
 public:
  using ResourceError::ResourceError;
};

/// Nothing while a message's fate is not known, and null once it is confirmed.
using Fate = std::optional<std::exception_ptr>;

/// A connection with one channel in confirm mode. Its calls block. After any of them throws, it is of no use.
class Channel {
 public:
  /// Connects the socket. Throws SinkDown, as do the other calls.
  Channel(const Url& url, const RabbitMqOptions& options);

  void log_in();
  void check_exchange();
  /// Sets the fate of each message, as far as it gets. Throws Rejected too.
  void publish(std::span<const OutboxMessage> messages, std::span<Fate> fates);

  /// Says goodbye to a broker that is well.
  void close();
  /// Whether nothing has come since the last call, and the broker has not been left waiting for a heartbeat.
  [[nodiscard]] bool is_fresh() const;
  /// To shut down the socket ends a call that is under way.
  [[nodiscard]] int socket() const;

 private:
  [[noreturn]] void fail(const std::string& why) const;
  void check(int status) const;
  void check(const amqp_rpc_reply_t_& reply) const;
  void check_for_close(const amqp_method_t_& method) const;
  void send(const OutboxMessage& message);
  void take_return(const amqp_method_t_& method, std::span<const OutboxMessage> messages,
                   std::span<Fate> fates);

  const Url& url_;
  const RabbitMqOptions& options_;
  std::unique_ptr<amqp_connection_state_t_, int (*)(amqp_connection_state_t_*)> connection_;
  std::uint64_t published_ = 0;
  Deadline used_at_ = Deadline::clock::now();
};

}  // namespace troth::rabbitmq
