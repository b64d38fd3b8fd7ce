#include "resources/outbox/rabbitmq/channel.hpp"

#include <troth/fork.hpp>

#include <utility>

namespace troth {
namespace rabbitmq {
namespace {

class RabbitMqSink final : public Sink {
 public:
  RabbitMqSink(Url url, RabbitMqOptions options) : url_(std::move(url)), options_(std::move(options)) {}
  ~RabbitMqSink() override {
    if (home_.is_inherited()) leave_alone(std::move(channel_));
    disconnect();
  }

  std::vector<std::exception_ptr> deliver(std::span<const OutboxMessage> messages) override {
    home_.refuse_if_inherited("RabbitMQ sink");
    std::vector<Fate> fates(messages.size());
    std::exception_ptr outage;
    try {
      const bool was_rejected = publish(messages, fates) != nullptr;
      // One at a time, to learn which it was.
      for (std::size_t i = 0; was_rejected && i < messages.size(); ++i) {
        if (fates[i]) continue;
        if (const std::exception_ptr rejection = publish(messages.subspan(i, 1), {&fates[i], 1}))
          fates[i] = rejection;
      }
    } catch (const Blocked&) {
      outage = std::current_exception();
    } catch (const SinkDown&) {
      outage = std::current_exception();
      channel_.reset();
    } catch (...) {
      outage = std::make_exception_ptr(SinkDown{describe(std::current_exception())});
      channel_.reset();
    }
    std::vector<std::exception_ptr> errors;
    errors.reserve(fates.size());
    for (const Fate& fate : fates) errors.push_back(fate.value_or(outage));
    return errors;
  }

  void interrupt() noexcept override { interrupted_.set(); }

  std::vector<Check> examine() override {
    home_.refuse_if_inherited("RabbitMQ sink");
    try {
      connect();
      channel_->check_exchange();
    } catch (const ResourceError&) {
      channel_.reset();
      Check problem = Check::problem(std::current_exception());
      if (problem.fix.empty()) problem.fix = "check the url, the user's rights and the exchange";
      return {problem};
    }
    std::vector<Check> checks{
        {Check::Level::ok, url_.title() + (url_.tls ? " answers over TLS" : " answers")}};
    if (url_.tls && !url_.tls->verifies) {
      checks.push_back(
          {Check::Level::note, "the broker's certificate is not verified",
           "remove verify=verify_none from the url, and give cacertfile if its CA is a private one"});
    }
    return checks;
  }

 private:
  /// Gives the error, if the broker rejected one of them.
  std::exception_ptr publish(std::span<const OutboxMessage> messages, std::span<Fate> fates) {
    try {
      connect();
      channel_->publish(messages, fates);
      return nullptr;
    } catch (const Rejected&) {
      disconnect();
      return std::current_exception();
    }
  }

  void connect() {
    if (interrupted_.is_set()) throw SinkDown{"the manager is closing"};
    if (channel_ && channel_->is_fresh()) return;
    disconnect();
    channel_ = std::make_unique<Channel>(url_, options_, interrupted_);
  }

  void disconnect() {
    if (channel_) channel_->close();
    channel_.reset();
  }

  Url url_;
  RabbitMqOptions options_;
  Event interrupted_;
  HomeProcess home_;
  std::unique_ptr<Channel> channel_;
};

}  // namespace
}  // namespace rabbitmq

std::unique_ptr<Sink> rabbitmq_sink(const std::string& url, const RabbitMqOptions& options) {
  constexpr std::size_t longest_name = 255;
  if (options.exchange.size() > longest_name)
    throw ConfigError{"the name of an exchange has at most 255 bytes"};
  if (options.reply_timeout <= Duration::zero() || options.reply_timeout > std::chrono::hours{24})
    throw ConfigError{"the broker's reply_timeout must be positive, and at most 24 h"};
  try {
    return std::make_unique<rabbitmq::RabbitMqSink>(rabbitmq::Url{url}, options);
  } catch (const ConfigError& error) {
    throw ConfigError{std::string{"the broker's url "} + error.what()};
  }
}

}  // namespace troth
