#pragma once

#include "tests/support/catch.hpp"
#include "tests/support/certificate.hpp"
#include "tests/support/rabbitmq.hpp"

#include <troth/sink.hpp>

#include <future>

namespace test {

struct BrokerCertificates {
  Authority authority;
  Authority::Issued own = authority.issue("broker", "DNS:localhost,DNS:broker.test");
  Authority::Issued guest = authority.issue("guest");
};

/// The one that the tests of a process share, since a broker is slow to start. It also listens for TLS.
class SharedBroker : public BrokerCertificates, public RabbitMqServer {
 public:
  SharedBroker()
      : RabbitMqServer({"--tls", authority.file(), own.file(), own.key(), "max_message_size = 500000"}) {}

  [[nodiscard]] int tls_port() const { return std::stoi(read_file(folder() / "tls-port")); }
  /// One that trusts the broker.
  [[nodiscard]] std::string tls_url_through(int port) const {
    return "amqps://guest:guest@localhost:" + std::to_string(port) + "/?cacertfile=" + authority.file();
  }
  [[nodiscard]] std::string tls_url() const { return tls_url_through(tls_port()); }
};

inline SharedBroker& broker() {
  static SharedBroker server;
  return server;
}

/// What the sink says of the first message. If that takes too long, it is interrupted, and this throws.
inline std::exception_ptr deliver_in_time(troth::Sink& sink,
                                          const std::vector<troth::OutboxMessage>& messages) {
  auto call = std::async(std::launch::async, [&] { return sink.deliver(messages); });
  if (call.wait_for(20s) == std::future_status::ready) return call.get().at(0);
  sink.interrupt();
  throw std::runtime_error{"the delivery outlived its deadline"};
}

inline std::string outage_in(const std::exception_ptr& error) {
  return message_of<troth::SinkDown>([&] {
    if (error) std::rethrow_exception(error);
  });
}

}  // namespace test
