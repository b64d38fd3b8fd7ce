#include <troth/outbox.hpp>

#include <atomic>

namespace troth {
namespace {

class CallbackSink final : public Sink {
 public:
  explicit CallbackSink(std::function<void(const OutboxMessage&)> callback)
      : callback_(std::move(callback)) {}

  std::vector<std::exception_ptr> deliver(std::span<const OutboxMessage> messages) override {
    std::vector<std::exception_ptr> errors;
    for (const OutboxMessage& message : messages) {
      try {
        if (interrupted_) throw SinkDown{"the manager is closing"};
        callback_(message);
        errors.emplace_back();
      } catch (const SinkDown&) {
        errors.resize(messages.size(), std::current_exception());
        break;
      } catch (...) {
        errors.push_back(std::current_exception());
      }
    }
    return errors;
  }

  void interrupt() noexcept override { interrupted_ = true; }

 private:
  std::function<void(const OutboxMessage&)> callback_;
  std::atomic<bool> interrupted_ = false;
};

}  // namespace

std::unique_ptr<Sink> callback_sink(std::function<void(const OutboxMessage&)> deliver) {
  if (!deliver) throw ConfigError{"the callback of a sink is empty"};
  return std::make_unique<CallbackSink>(std::move(deliver));
}

}  // namespace troth
