#include "tests/support/broker.hpp"
#include "tests/support/lanes.hpp"
#include "tests/support/relay.hpp"
#include "tests/support/wire_tap.hpp"
#include "tests/support/world.hpp"

#include <troth/rabbitmq.hpp>

#include <poll.h>

using namespace troth;
using test::broker;
using test::deliver_in_time;
using test::outage_in;

namespace {

struct OverTls {
  OverTls() { broker().declare(topic); }

  [[nodiscard]] std::exception_ptr deliver(const std::string& url, const std::string& body = "x") const {
    return deliver_in_time(*rabbitmq_sink(url), {{"1", topic, "", body}});
  }
  [[nodiscard]] std::size_t arrived() const { return broker().take(topic).size(); }

  static inline int topics = 0;
  std::string topic = "sealed " + std::to_string(++topics);
};

std::string url_of(const std::string& login, const std::string& host, int port) {
  return "amqps://" + login + "@" + host + ":" + std::to_string(port) + "/";
}

std::string as(const test::Authority::Issued& client) {
  return "&certfile=" + client.file() + "&keyfile=" + client.key();
}

}  // namespace

TEST_CASE_METHOD(OverTls, "over TLS, messages arrive whole, and only the broker's name is in the clear",
                 "[rabbitmq]") {
  const auto [parameter, name] =
      GENERATE(table<std::string, std::string>({{"", "localhost"},
                                                {"&server_name_indication=broker.test", "broker.test"},
                                                {"&server_name_indication=disable", ""}}));
  test::Relay relay{broker().tls_port()};
  std::string body;
  for (int i = 0; body.size() < 400'000; ++i) body += "secret " + std::to_string(i);
  CHECK(deliver(broker().tls_url_through(relay.port()) + parameter, body) == nullptr);
  const auto deliveries = broker().take(topic);
  REQUIRE(deliveries.size() == 1);
  CHECK((deliveries[0].body == body));

  const std::string sent = relay.take_requests();
  for (const std::string word : {"localhost", "broker.test", "guest", "secret"}) {
    CAPTURE(word);
    CHECK((sent.find(word) != std::string::npos) == (word == name));
  }
}

TEST_CASE_METHOD(OverTls, "a broker that cannot prove who it is gets no password and no message",
                 "[rabbitmq]") {
  const test::Authority other;
  const int port = broker().tls_port();
  const std::string ours = "?cacertfile=" + broker().authority.file();
  const std::vector<std::pair<std::string, std::string>> cases{
      {url_of("guest:guest", "localhost", port), "its certificate is not trusted"},
      {url_of("guest:guest", "localhost", port) + "?cacertfile=" + other.file(),
       "its certificate is not trusted"},
      {url_of("guest:guest", "127.0.0.1", port) + ours, "is not for \"127.0.0.1\""},
      {url_of("guest:guest", "127.0.0.1", port) + ours + "&server_name_indication=disable",
       "is not for \"127.0.0.1\""},
      {broker().tls_url() + "&server_name_indication=other.test", "is not for \"other.test\""},
      {url_of("guest:guest", "localhost", port) + "?cacertfile=" + other.file() + "x", "No such file"},
      {broker().tls_url_through(broker().port()), "the broker's port for TLS"},
      {broker().url_through(port), "write amqps://"}};
  for (const auto& [url, complaint] : cases) {
    CAPTURE(url);
    CHECK_THAT(outage_in(deliver(url)), Contains(complaint) && Contains("hint: ") && !Contains("guest"));
  }
  CHECK(arrived() == 0);

  const auto careless = rabbitmq_sink(url_of("guest:guest", "127.0.0.1", port) + "?verify=verify_none");
  CHECK(deliver_in_time(*careless, {{"1", topic, "", "x"}}) == nullptr);
  CHECK_THAT(careless->examine().back().finding, Contains("not verified"));
}

TEST_CASE_METHOD(OverTls, "a broker that requires a client's certificate takes only one that it trusts",
                 "[rabbitmq]") {
  broker().tell("listen_strictly");
  const int port = std::stoi(test::read_file(broker().folder() / "strict-port"));
  const std::string url = broker().tls_url_through(port);
  test::Authority other;
  const test::Authority::Issued stranger = other.issue("guest");
  CHECK_THAT(outage_in(deliver(url)), Contains("give certfile and keyfile"));
  CHECK_THAT(outage_in(deliver(url + as(stranger))), Contains("trusts the CA of certfile"));
  CHECK_THAT(outage_in(deliver(url + "&certfile=" + broker().guest.file() + "&keyfile=" + stranger.key())),
             Contains("the key of that certificate"));
  CHECK(arrived() == 0);
  CHECK(deliver(url + as(broker().guest)) == nullptr);

  const std::string by_certificate =
      url_of("nobody:hunter2", "localhost", port) + "?cacertfile=" + broker().authority.file();
  CHECK_THAT(outage_in(deliver(by_certificate + as(broker().guest))),
             Contains("ACCESS_REFUSED") && !Contains("hunter2"));
  CHECK_THAT(outage_in(deliver(by_certificate + as(broker().authority.issue("unknown")) +
                               "&auth_mechanism=external")),
             Contains("ACCESS_REFUSED"));
  CHECK(deliver(by_certificate + as(broker().guest) + "&auth_mechanism=external") == nullptr);

  const test::TemporaryFolder folder;
  const std::string locked = folder / "a key";
  REQUIRE(test::run({"/usr/bin/env", "openssl", "pkey", "-in", broker().guest.key(), "-aes128", "-passout",
                     "pass:open&sesame", "-out", locked})
              .status == 0);
  const std::string with_it =
      url + "&certfile=" + broker().guest.file() + "&keyfile=" + (folder / "a%20key").string();
  CHECK_THAT(outage_in(deliver(with_it)), Contains("give its password"));
  CHECK_THAT(outage_in(deliver(with_it + "&password=hunter2")),
             Contains("give its password") && !Contains("hunter2"));
  CHECK(deliver(with_it + "&password=open%26sesame") == nullptr);
  CHECK(arrived() == 3);
}

TEST_CASE_METHOD(OverTls, "a TLS connection that goes dark holds up nothing, and has confirmed nothing",
                 "[rabbitmq]") {
  const auto converse = [&](std::optional<std::size_t> boundary, Duration timeout,
                            std::exception_ptr& error) {
    test::WireTap tap{broker().tls_port(), test::WireTap::Framing::each_byte, ""};
    tap.arm(boundary, test::WireTap::Fault::stall);
    const std::string id = std::to_string(boundary.value_or(0));
    error = deliver_in_time(*rabbitmq_sink(broker().tls_url_through(tap.port()), {.reply_timeout = timeout}),
                            {{id, topic, "", id}});
    return tap.disarm().size();
  };
  std::exception_ptr error;
  const std::size_t bytes = converse(std::nullopt, 30s, error);
  REQUIRE(error == nullptr);
  REQUIRE(arrived() == 1);

  constexpr std::size_t stride = 41;
  std::vector<std::exception_ptr> errors(bytes / stride);
  const std::string failures = test::failures_of(
      errors.size(), 40,
      [&](std::size_t trial, std::size_t /*lane*/) { converse(trial * stride, 1s, errors[trial]); });
  INFO(failures);
  CHECK(failures.empty());
  const auto deliveries = broker().take(topic);
  for (std::size_t trial = 0; trial < errors.size(); ++trial) {
    CAPTURE(trial);
    if (errors[trial]) {
      CHECK_THAT(outage_in(errors[trial]), Contains("in time") || Contains("within reply_timeout"));
    } else {
      CHECK(std::ranges::count(deliveries, std::to_string(trial * stride),
                               &test::RabbitMqServer::Delivery::id) == 1);
    }
  }
  CHECK(errors.front() != nullptr);
}

TEST_CASE("an interrupt ends a TLS handshake at once", "[rabbitmq]") {
  const test::OpenPort silent;
  const auto sink = rabbitmq_sink(url_of("guest:guest", "127.0.0.1", silent.port()) + "?verify=verify_none");
  auto call = std::async(std::launch::async, [&] {
    return deliver_in_time(*sink, {{"1", "topic", "", "x"}});
  });
  pollfd knock{silent.socket(), POLLIN, 0};
  REQUIRE(::poll(&knock, 1, 20'000) == 1);
  sink->interrupt();
  CHECK_THAT(outage_in(call.get()), Contains("the manager is closing") || Contains("canceled"));
}

TEST_CASE_METHOD(test::World, "a config's amqps url is verified against the system's authorities",
                 "[rabbitmq]") {
  const std::string file = config("[resources.out]\ntype = 'outbox'\nresource = 'a'\nurl = '" +
                                  url_of("guest:guest", "localhost", broker().tls_port()) + "'\n");
  const test::Finished distrustful = command({"doctor"});
  CHECK(distrustful.status == 1);
  CHECK_THAT(distrustful.out, Contains("not trusted") && Contains("set cacertfile"));
  const test::Finished trusting = test::run(
      {"SSL_CERT_FILE=" + broker().authority.file(), test::program("troth"), "doctor", "--config", file});
  CHECK(trusting.status == 0);
  CHECK_THAT(trusting.out, Contains("answers over TLS"));
}

TEST_CASE("a broker's url with a doubtful parameter is refused, and not quoted", "[rabbitmq]") {
  const auto [url, complaint] = GENERATE(table<std::string, std::string>({
      {"amqp://u:hunter2@localhost?cacertfile=a", "write amqps://"},
      {"amqps://u:1?hunter2=x@localhost", "does not know"},
      {"amqps://u:hunter2@localhost?verify=no", "does not know"},
      {"amqps://u:hunter2@localhost?cacertfile=", "no value"},
      {"amqps://u:hunter2@localhost?verify=verify_peer&verify=verify_none", "twice"},
      {"amqps://u:hunter2@localhost?verify=verify_none&cacertfile=a", "would ignore"},
      {"amqps://u:hunter2@localhost?auth_mechanism=external", "no certfile"},
      {"amqps://localhost?certfile=a&password=hunter2%0", "malformed"},
      {"amqps://localhost?server_name_indication=a%00b", "malformed"},
  }));
  CHECK_THAT(message_of<ConfigError>([text = url] { static_cast<void>(rabbitmq_sink(text)); }),
             Contains(complaint) && !Contains("hunter2"));
}
