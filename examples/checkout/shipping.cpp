#include "examples/checkout/roles.hpp"

#include <troth/inbox.hpp>

#if __has_include(<rabbitmq-c/amqp.h>)
#include <rabbitmq-c/amqp.h>
#include <rabbitmq-c/tcp_socket.h>
#else
#include <amqp.h>
#include <amqp_tcp_socket.h>
#endif

namespace checkout {
namespace {

constexpr amqp_channel_t channel = 1;

void require(bool holds) {
  if (!holds) throw std::runtime_error{"the broker did not answer, or has no queue named orders"};
}

amqp_method_t checked(const amqp_rpc_reply_t& reply) {
  require(reply.reply_type == AMQP_RESPONSE_NORMAL);
  return reply.reply;
}

std::string text_of(amqp_bytes_t bytes) { return {static_cast<const char*>(bytes.bytes), bytes.len}; }

}  // namespace

void ship_orders(troth::Manager& manager, std::string broker_url) {
  auto& db = database_with(manager, "shipments (order_id text)");
  troth::Inbox inbox{db, "shipping"};

  amqp_connection_info url{};
  if (amqp_parse_url(broker_url.data(), &url) != AMQP_STATUS_OK)
    throw std::runtime_error{"the url is malformed"};
  const std::shared_ptr<amqp_connection_state_t_> owner{amqp_new_connection(), amqp_destroy_connection};
  amqp_connection_state_t broker = owner.get();
  require(amqp_socket_open(amqp_tcp_socket_new(broker), url.host, url.port) == AMQP_STATUS_OK);
  checked(amqp_login(broker, *url.vhost == '\0' ? "/" : url.vhost, 0, AMQP_DEFAULT_FRAME_SIZE, 0,
                     AMQP_SASL_METHOD_PLAIN, url.user, url.password));
  require(amqp_channel_open(broker, channel) != nullptr);

  for (;; amqp_maybe_release_buffers(broker)) {
    const amqp_method_t answer = checked(amqp_basic_get(broker, channel, amqp_cstring_bytes("orders"), 0));
    if (answer.id != AMQP_BASIC_GET_OK_METHOD) break;
    const std::uint64_t tag = static_cast<amqp_basic_get_ok_t*>(answer.decoded)->delivery_tag;
    amqp_message_t message;
    checked(amqp_read_message(broker, channel, &message, 0));
    const bool has_id = (message.properties._flags & AMQP_BASIC_MESSAGE_ID_FLAG) != 0;
    const std::string id = has_id ? text_of(message.properties.message_id) : "";
    const std::string order = text_of(message.body);
    amqp_destroy_message(&message);

    // [inbox]
    manager.run([&](troth::Scope& tx) {
      if (inbox.admit(tx, id)) tx.on(db).exec("INSERT INTO shipments VALUES ($1)", order);
    });
    amqp_basic_ack(broker, channel, tag, 0);  // Only after the commit.
    // [end]
  }
  amqp_connection_close(broker, AMQP_REPLY_SUCCESS);
}

}  // namespace checkout
