#include "resources/rabbitmq/channel.hpp"

#if __has_include(<rabbitmq-c/amqp.h>)
#include <rabbitmq-c/amqp.h>
#include <rabbitmq-c/tcp_socket.h>
#else
#include <amqp.h>
#include <amqp_tcp_socket.h>
#endif
#include <poll.h>

#include <algorithm>

namespace troth::rabbitmq {
namespace {

constexpr amqp_channel_t channel = 1;
constexpr Duration connect_timeout{5000};
constexpr std::size_t longest_name = 255;

amqp_bytes_t bytes_of(std::string_view text) { return {text.size(), const_cast<char*>(text.data())}; }
std::string text_of(amqp_bytes_t bytes) { return {static_cast<const char*>(bytes.bytes), bytes.len}; }

timeval timeval_of(Duration duration) { return {duration.count() / 1000, duration.count() % 1000 * 1000}; }

/// The library gives up after two intervals of silence, also in a write that the broker does not read.
std::chrono::seconds heartbeat_for(const RabbitMqOptions& options) {
  using std::chrono::seconds;
  return std::clamp(std::chrono::ceil<seconds>(options.reply_timeout / 2), seconds{1}, seconds{60});
}

}  // namespace

Url::Url(std::string text) {
  amqp_connection_info parts{};
  const bool has_scheme = text.starts_with("amqp://");
  if (text.starts_with("amqps://"))
    throw ConfigError{
        "asks for TLS, which this sink does not have\nhint: use amqp://, through a local TLS proxy"};
  if (!has_scheme || text.find('\0') != std::string::npos ||
      amqp_parse_url(text.data(), &parts) != AMQP_STATUS_OK) {
    throw ConfigError{
        "is malformed\nhint: write amqp://user:password@host:port/vhost, with %XX for special characters"};
  }
  user = parts.user;
  password = parts.password;
  host = parts.host;
  port = parts.port;
  vhost = *parts.vhost == '\0' ? "/" : parts.vhost;
  if (vhost.size() > longest_name) throw ConfigError{"has a vhost of over 255 bytes"};
}

Channel::Channel(const Url& url, const RabbitMqOptions& options)
    : url_(url), options_(options), connection_(amqp_new_connection(), amqp_destroy_connection) {
  amqp_socket_t* socket = connection_ ? amqp_tcp_socket_new(connection_.get()) : nullptr;
  if (socket == nullptr) throw std::bad_alloc{};
  timeval limit = timeval_of(std::min(connect_timeout, options.reply_timeout));
  check(amqp_socket_open_noblock(socket, url.host.c_str(), url.port, &limit));
  limit = timeval_of(options.reply_timeout);
  amqp_set_handshake_timeout(connection_.get(), &limit);
  amqp_set_rpc_timeout(connection_.get(), &limit);
}

int Channel::socket() const { return amqp_get_sockfd(connection_.get()); }

void Channel::fail(const std::string& why) const { throw SinkDown{url_.title() + " " + why}; }

void Channel::check(int status) const {
  if (status != AMQP_STATUS_OK) fail(std::string{"does not answer: "} + amqp_error_string2(status));
}

void Channel::check(const amqp_rpc_reply_t& reply) const {
  if (reply.reply_type == AMQP_RESPONSE_NORMAL) return;
  if (reply.reply_type == AMQP_RESPONSE_SERVER_EXCEPTION) check_for_close(reply.reply);
  check(reply.library_error != AMQP_STATUS_OK ? reply.library_error : AMQP_STATUS_UNEXPECTED_STATE);
}

void Channel::check_for_close(const amqp_method_t& method) const {
  if (method.id == AMQP_CONNECTION_CLOSE_METHOD)
    fail("closed the connection: " +
         text_of(static_cast<amqp_connection_close_t*>(method.decoded)->reply_text));
  if (method.id != AMQP_CHANNEL_CLOSE_METHOD) return;
  const auto& close = *static_cast<amqp_channel_close_t*>(method.decoded);
  const std::string why = text_of(close.reply_text);
  // Too large, or a routing key that this user may not write. The rest would fail any message.
  if (close.reply_code == AMQP_PRECONDITION_FAILED ||
      (close.reply_code == AMQP_ACCESS_REFUSED && why.find("access to topic") != std::string::npos)) {
    throw Rejected{url_.title() + " refused it: " + why};
  }
  fail("closed the channel: " + why);
}

void Channel::log_in() {
  check(amqp_login(connection_.get(), url_.vhost.c_str(), channel, AMQP_DEFAULT_FRAME_SIZE,
                   static_cast<int>(heartbeat_for(options_).count()), AMQP_SASL_METHOD_PLAIN,
                   url_.user.c_str(), url_.password.c_str()));
  amqp_channel_open(connection_.get(), channel);
  check(amqp_get_rpc_reply(connection_.get()));
  amqp_confirm_select(connection_.get(), channel);
  check(amqp_get_rpc_reply(connection_.get()));
}

void Channel::check_exchange() {
  if (options_.exchange.empty()) return;
  const amqp_boolean_t passive = 1;
  amqp_exchange_declare(connection_.get(), channel, bytes_of(options_.exchange), bytes_of("direct"), passive,
                        0, 0, 0, amqp_empty_table);
  check(amqp_get_rpc_reply(connection_.get()));
}

void Channel::close() {
  timeval limit = timeval_of(Duration{500});
  amqp_set_rpc_timeout(connection_.get(), &limit);
  amqp_connection_close(connection_.get(), AMQP_REPLY_SUCCESS);
}

bool Channel::is_fresh() const {
  pollfd watch{socket(), POLLRDHUP, 0};
  return Deadline::clock::now() - used_at_ < heartbeat_for(options_) && ::poll(&watch, 1, 0) == 0;
}

void Channel::send(const OutboxMessage& message) {
  amqp_table_entry_t key{bytes_of("troth-key"), {}};
  key.value.kind = AMQP_FIELD_KIND_UTF8;
  key.value.value.bytes = bytes_of(message.key);
  amqp_basic_properties_t properties{};
  properties._flags = AMQP_BASIC_DELIVERY_MODE_FLAG | AMQP_BASIC_MESSAGE_ID_FLAG;
  if (!message.key.empty()) properties._flags |= AMQP_BASIC_HEADERS_FLAG;
  properties.delivery_mode = AMQP_DELIVERY_PERSISTENT;
  properties.message_id = bytes_of(message.id);
  properties.headers = {1, &key};
  const amqp_boolean_t mandatory = 1;
  check(amqp_basic_publish(connection_.get(), channel, bytes_of(options_.exchange), bytes_of(message.topic),
                           mandatory, 0, &properties, bytes_of(message.body)));
  ++published_;
}

/// A return comes before the confirm of the same message.
void Channel::take_return(const amqp_method_t& method, std::span<const OutboxMessage> messages,
                          std::span<Fate> fates) {
  const std::string why = text_of(static_cast<amqp_basic_return_t*>(method.decoded)->reply_text);
  amqp_message_t returned;
  check(amqp_read_message(connection_.get(), channel, &returned, 0));
  const bool has_id = (returned.properties._flags & AMQP_BASIC_MESSAGE_ID_FLAG) != 0;
  const std::string id = has_id ? text_of(returned.properties.message_id) : "";
  amqp_destroy_message(&returned);
  const auto message = std::ranges::find(messages, id, &OutboxMessage::id);
  if (message == messages.end()) fail("returned a message that was not sent");
  fates[static_cast<std::size_t>(message - messages.begin())] = std::make_exception_ptr(
      ResourceError{"no queue on " + url_.title() + " takes topic " + quote(message->topic) + " (" + why +
                    ")\nhint: declare the queue, or bind one"});
}

void Channel::publish(std::span<const OutboxMessage> messages, std::span<Fate> fates) {
  const std::uint64_t first_tag = published_ + 1;
  for (const OutboxMessage& message : messages) send(message);

  std::vector<bool> is_answered(messages.size());
  std::size_t awaited = messages.size();
  const auto answer = [&](std::uint64_t tag, bool and_earlier, const std::exception_ptr& error) {
    if (tag < first_tag || tag > published_) fail("confirmed a message that was not sent");
    for (std::size_t i = and_earlier ? 0 : tag - first_tag; i <= tag - first_tag; ++i) {
      if (is_answered[i]) continue;
      is_answered[i] = true;
      --awaited;
      if (!fates[i]) fates[i] = error;
    }
  };
  while (awaited > 0) {
    amqp_maybe_release_buffers(connection_.get());
    amqp_frame_t frame;
    timeval limit = timeval_of(options_.reply_timeout);
    check(amqp_simple_wait_frame_noblock(connection_.get(), &frame, &limit));
    if (frame.frame_type != AMQP_FRAME_METHOD) continue;
    const amqp_method_t& method = frame.payload.method;
    check_for_close(method);
    if (method.id == AMQP_BASIC_RETURN_METHOD) {
      take_return(method, messages, fates);
    } else if (method.id == AMQP_BASIC_ACK_METHOD) {
      const auto& ack = *static_cast<amqp_basic_ack_t*>(method.decoded);
      answer(ack.delivery_tag, ack.multiple != 0, nullptr);
    } else if (method.id == AMQP_BASIC_NACK_METHOD) {
      const auto& nack = *static_cast<amqp_basic_nack_t*>(method.decoded);
      answer(nack.delivery_tag, nack.multiple != 0,
             std::make_exception_ptr(
                 ResourceError{url_.title() + " did not accept it: its queue is full, or down"}));
    }
  }
  used_at_ = Deadline::clock::now();
}

}  // namespace troth::rabbitmq
