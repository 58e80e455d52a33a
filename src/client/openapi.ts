// Made by: npx tsx scripts/client-types.ts
export type paths = Record<string, never>;
export type webhooks = Record<string, never>;
export interface components {
    schemas: {
        FieldError: {
            /**
             * For `schema-violation`, a JSON pointer into the body.
             * @example routing_key
             */
            field: string;
            /** @example is unknown: did you mean routingKey? */
            message: string;
            /** For `schema-violation` in a batch, the index of the message. */
            index?: number;
        };
        ProblemDetails: {
            /** @example urn:hopgate:problem:unroutable */
            type: string;
            /** @example Unroutable message */
            title: string;
            /**
             * @example 422
             * @enum {integer}
             */
            status: 400 | 401 | 403 | 404 | 408 | 409 | 412 | 410 | 413 | 422 | 429 | 500 | 501 | 503 | 504;
            /**
             * @example unroutable
             * @enum {string}
             */
            code: "invalid-request" | "unauthenticated" | "forbidden" | "exchange-not-found" | "queue-not-found" | "schedule-not-found" | "route-not-found" | "request-timeout" | "topology-conflict" | "queue-locked" | "wrong-queue-type" | "idempotency-conflict" | "schedule-read-only" | "schedule-exists" | "lease-lost" | "too-large" | "unroutable" | "schema-violation" | "overloaded" | "rate-limited" | "internal-error" | "not-configured" | "broker-unavailable" | "broker-blocked" | "broker-rejected" | "database-unavailable" | "target-unavailable" | "unreadable-message" | "shutting-down" | "confirm-timeout" | "reply-timeout";
            /** What happened, and what to do next. */
            detail: string;
            errors?: components["schemas"]["FieldError"][];
            /**
             * Set on a failed publish. `no`: the message is in no queue, so a retry is safe. `maybe`: a retry can duplicate it.
             * @enum {string}
             */
            published?: "no" | "maybe";
            /** The results of `ack`, if a pull failed after processing it. If this is absent, nothing was acked. */
            acked?: {
                [key: string]: unknown;
            }[];
        };
        PullRequest: {
            /**
             * Returns the exact bytes of every body, as base64.
             * @enum {string}
             */
            encoding?: "base64";
            /** Receipts to ack first, so that each job needs only one request. */
            ack?: string[];
            /** The most messages to return. Default: `1`. */
            max?: number;
            /** How long to wait if no message is ready. Default: `20000`. */
            waitMs?: number;
            /** How long you have to settle each message: 30,000 by default, at most MAX_LEASE_MS. */
            leaseMs?: number;
            /** If set, an expired lease counts as a failed attempt, like a `retry` with this `maxAttempts`. */
            maxAttempts?: number;
            /** Acks once the response is written. A message can then be lost. Default: `false`. */
            autoAck?: boolean;
        };
        Death: {
            reason?: string;
            /** Format: date-time */
            at: string;
            attempts: number;
        };
        Delivery: {
            /** @example orders */
            exchange: string;
            /** @example order.created */
            routingKey: string;
            /**
             * @example {
             *       "id": 7
             *     }
             */
            body: ({
                [key: string]: unknown;
            } | null) | unknown[] | string | number | boolean;
            /** @enum {string} */
            encoding: "json" | "text" | "base64";
            headers: {
                [key: string]: unknown;
            };
            /** Whether the broker has delivered this copy before. */
            redelivered: boolean;
            /**
             * Starts at 1, and increases with each retry.
             * @example 1
             */
            attempt: number;
            /** On a quorum queue: how many times the broker has delivered this copy before. */
            deliveryCount?: number;
            persistent: boolean;
            /** Use it to settle this delivery, on any replica. */
            receipt?: string;
            /** Format: date-time */
            leaseExpiresAt?: string;
            /** Present on a message in a dead queue. */
            dead?: components["schemas"]["Death"];
            messageId?: string;
            /** Format: date-time */
            timestamp?: string;
            contentType?: string;
            contentEncoding?: string;
            correlationId?: string;
            replyTo?: string;
            type?: string;
            appId?: string;
            userId?: string;
            priority?: number;
            ttlMs?: number;
        };
        Pulled: {
            messages: components["schemas"]["Delivery"][];
            /** Present if the pull has `ack`. One result per receipt, in order. An expired, settled or unknown receipt returns 410 `lease-lost`. */
            acked?: (components["schemas"]["Settled"] | components["schemas"]["NotSettled"])[];
        };
        Gap: {
            /** Why messages may have been missed. */
            detail: string;
        };
        Receipts: {
            /** The receipts of deliveries from this queue. */
            receipts: string[];
        };
        Settled: {
            /** @enum {integer} */
            status: 200;
            receipt: string;
            /**
             * Format: date-time
             * Present after an extend.
             */
            leaseExpiresAt?: string;
            /**
             * Present after a retry.
             * @enum {string}
             */
            outcome?: "retried" | "dead";
        };
        NotSettled: {
            /** @example urn:hopgate:problem:unroutable */
            type: string;
            /** @example Unroutable message */
            title: string;
            /**
             * @example 422
             * @enum {integer}
             */
            status: 400 | 401 | 403 | 404 | 408 | 409 | 412 | 410 | 413 | 422 | 429 | 500 | 501 | 503 | 504;
            /**
             * @example unroutable
             * @enum {string}
             */
            code: "invalid-request" | "unauthenticated" | "forbidden" | "exchange-not-found" | "queue-not-found" | "schedule-not-found" | "route-not-found" | "request-timeout" | "topology-conflict" | "queue-locked" | "wrong-queue-type" | "idempotency-conflict" | "schedule-read-only" | "schedule-exists" | "lease-lost" | "too-large" | "unroutable" | "schema-violation" | "overloaded" | "rate-limited" | "internal-error" | "not-configured" | "broker-unavailable" | "broker-blocked" | "broker-rejected" | "database-unavailable" | "target-unavailable" | "unreadable-message" | "shutting-down" | "confirm-timeout" | "reply-timeout";
            /** What happened, and what to do next. */
            detail: string;
            errors?: components["schemas"]["FieldError"][];
            /**
             * Set on a failed publish. `no`: the message is in no queue, so a retry is safe. `maybe`: a retry can duplicate it.
             * @enum {string}
             */
            published?: "no" | "maybe";
            /** The results of `ack`, if a pull failed after processing it. If this is absent, nothing was acked. */
            acked?: {
                [key: string]: unknown;
            }[];
            receipt: string;
        };
        SettleResults: {
            /** One result per receipt, in order. An expired, settled or unknown receipt returns 410 `lease-lost`. */
            results: (components["schemas"]["Settled"] | components["schemas"]["NotSettled"])[];
        };
        ExtendRequest: {
            /** The receipts of deliveries from this queue. */
            receipts: string[];
            /** The lease ends this long from now, and at most MAX_LEASE_MS after delivery. */
            leaseMs: number;
        };
        Controls: {
            /** The gateway hands out nothing from the queue. Publishing and settling continue. */
            paused: boolean;
            /** The most deliveries per second, over pulls, queue events and webhooks together. It may be a fraction. */
            ratePerSecond?: number;
            /** `routingKey` or `header.NAME`. Messages with the same value are handed out one at a time, in order. */
            orderBy?: string;
        };
        ControlsRequest: {
            /** The gateway hands out nothing from the queue. Publishing and settling continue. */
            paused?: boolean | null;
            /** The most deliveries per second, over pulls, queue events and webhooks together. It may be a fraction. */
            ratePerSecond?: number | null;
            /** `routingKey` or `header.NAME`. Messages with the same value are handed out one at a time, in order. */
            orderBy?: string | null;
        };
        Message: {
            /** Empty by default. Not allowed when the target is a queue. */
            routingKey?: string;
            /** A UUID by default. */
            messageId?: string;
            /** An RFC 3339 time, stored with a precision of one second. The current time by default. */
            timestamp?: string;
            correlationId?: string;
            /** A queue that you may write to. */
            replyTo?: string;
            type?: string;
            appId?: string;
            priority?: number;
            /** The message expires after this long in a queue. */
            ttlMs?: number;
            /** Whether the broker writes the message to disk. Default: `true`. */
            persistent?: boolean;
            /** If false, an unroutable message returns 200 with `routed: false`. Default: `true`. */
            mandatory?: boolean;
            /** How long to wait before routing the message. */
            delayMs?: number;
            /** Any JSON value. Its keys and numbers are kept as you wrote them. */
            body: ({
                [key: string]: unknown;
            } | null) | unknown[] | string | number | boolean;
            /**
             * By default `text` for a string and `json` for anything else.
             * @enum {string}
             */
            encoding?: "json" | "text" | "base64";
            /** Any JSON values, up to 60,000 bytes. */
            headers?: {
                [key: string]: unknown;
            };
            /** The default depends on `encoding`. */
            contentType?: string;
            contentEncoding?: string;
        };
        Published: {
            /** @example 0b9c3f0e-5a7d-4c1b-9f64-2d1e8a7b6c50 */
            messageId: string;
            /** Whether the message reached a queue. Absent for a delayed message. */
            routed?: boolean;
            /**
             * Format: date-time
             * When a delayed message will be routed.
             */
            deliverAt?: string;
        };
        Batch: {
            messages: components["schemas"]["Message"][];
        };
        BatchSuccess: {
            /** @example 0b9c3f0e-5a7d-4c1b-9f64-2d1e8a7b6c50 */
            messageId: string;
            /** Whether the message reached a queue. Absent for a delayed message. */
            routed?: boolean;
            /**
             * Format: date-time
             * When a delayed message will be routed.
             */
            deliverAt?: string;
            /** @enum {integer} */
            status: 200;
        };
        BatchResults: {
            /** One result for each message, in the same order. */
            results: (components["schemas"]["BatchSuccess"] | components["schemas"]["ProblemDetails"])[];
        };
        TokenRequest: {
            /** Each scope must be covered by one of your own scopes. */
            scopes: string[];
            /** The token’s lifetime, rounded up to a second. It cannot outlive your own token. Default: `900000`. */
            ttlMs?: number;
            /** The maximum number of open streams and waiting requests for this token on each replica. */
            maxClients?: number;
        };
        Token: {
            /** A JWT. On the event routes it may be sent as `?access_token=`. */
            token: string;
            /** Format: date-time */
            expiresAt: string;
        };
        PeekRequest: {
            /**
             * Returns the exact bytes of every body, as base64.
             * @enum {string}
             */
            encoding?: "base64";
            /** The most messages to return. A JSON response has up to 1,000 and up to 16 MiB, and its default is at least the number of `messageIds`. An NDJSON response has no limit, and ignores the default. Default: `10`. */
            max?: number;
            /** Selects only the messages with these ids. */
            messageIds?: string[];
            /** Selects only the messages whose reason contains this text. */
            reason?: string;
            /** Adds a `fingerprint` to each message. Default: `false`. */
            withFingerprints?: boolean;
        };
        PeekedDelivery: {
            /** @example orders */
            exchange: string;
            /** @example order.created */
            routingKey: string;
            /**
             * @example {
             *       "id": 7
             *     }
             */
            body: ({
                [key: string]: unknown;
            } | null) | unknown[] | string | number | boolean;
            /** @enum {string} */
            encoding: "json" | "text" | "base64";
            headers: {
                [key: string]: unknown;
            };
            /** Whether the broker has delivered this copy before. */
            redelivered: boolean;
            /**
             * Starts at 1, and increases with each retry.
             * @example 1
             */
            attempt: number;
            /** On a quorum queue: how many times the broker has delivered this copy before. */
            deliveryCount?: number;
            persistent: boolean;
            /** Use it to settle this delivery, on any replica. */
            receipt?: string;
            /** Format: date-time */
            leaseExpiresAt?: string;
            /** Present on a message in a dead queue. */
            dead?: components["schemas"]["Death"];
            messageId?: string;
            /** Format: date-time */
            timestamp?: string;
            contentType?: string;
            contentEncoding?: string;
            correlationId?: string;
            replyTo?: string;
            type?: string;
            appId?: string;
            userId?: string;
            priority?: number;
            ttlMs?: number;
            /** Selects exactly this message in a purge, a move or a redrive. */
            fingerprint?: string;
        };
        Peeked: {
            /** The first matching messages, without receipts. */
            messages: components["schemas"]["PeekedDelivery"][];
        };
        RetryRequest: {
            /** The receipts of deliveries from this queue. */
            receipts: string[];
            /** By default 1 s, doubling with each attempt up to 15 min, with jitter. */
            delayMs?: number;
            /** A message that has failed this many attempts goes to `{queue}.dead`. Default: `5`. */
            maxAttempts?: number;
            /** Shown on the dead message. */
            reason?: string;
        };
        BodyEdit: {
            /** The new body, as a string even if it is JSON. */
            body: string;
            /**
             * Text is encoded as UTF-8. Default: `"text"`.
             * @enum {string}
             */
            encoding?: "text" | "base64";
            /** By default, the message keeps its content type. */
            contentType?: string;
        };
        RedriveRequest: {
            /** Selects only the messages with these ids. */
            messageIds?: string[];
            /** Selects one message for each of these fingerprints from a peek. */
            fingerprints?: string[];
            /** The most messages to move. Default: `1000`. */
            max?: number;
            /** Selects only the messages whose reason contains this text. */
            reason?: string;
            /** Replaces the body. It needs exactly one of `fingerprints`, and the `write` scope for the queue. */
            edit?: components["schemas"]["BodyEdit"];
            /** A queue that the broker dead-letters into. Only messages that came from the queue in the path are moved. */
            from?: string;
        };
        Redriven: {
            moved: number;
            /** Advice, if the request looks like a mistake. */
            detail?: string;
        };
        MoveRequest: {
            /** Selects only the messages with these ids. */
            messageIds?: string[];
            /** Selects one message for each of these fingerprints from a peek. */
            fingerprints?: string[];
            /** The queue that receives the messages. */
            to: string;
            /** The most messages to move. By default, all that are ready. */
            max?: number;
        };
        Moved: {
            moved: number;
        };
        DelayCounts: {
            /** Delayed and retried messages that are still in the delay queues. */
            waiting: number;
            undeliverable: number;
        };
        HeadRequest: {
            /**
             * Returns the exact bytes of every body, as base64.
             * @enum {string}
             */
            encoding?: "base64";
            /** The most messages to return, up to 16 MiB in total. Default: `10`. */
            max?: number;
        };
        DelayTarget: {
            queue?: string;
            exchange?: string;
            routingKey?: string;
        };
        UndeliverableMessage: {
            /** @example orders */
            exchange: string;
            /** @example order.created */
            routingKey: string;
            /**
             * @example {
             *       "id": 7
             *     }
             */
            body: ({
                [key: string]: unknown;
            } | null) | unknown[] | string | number | boolean;
            /** @enum {string} */
            encoding: "json" | "text" | "base64";
            headers: {
                [key: string]: unknown;
            };
            /** Whether the broker has delivered this copy before. */
            redelivered: boolean;
            /**
             * Starts at 1, and increases with each retry.
             * @example 1
             */
            attempt: number;
            /** On a quorum queue: how many times the broker has delivered this copy before. */
            deliveryCount?: number;
            persistent: boolean;
            /** Use it to settle this delivery, on any replica. */
            receipt?: string;
            /** Format: date-time */
            leaseExpiresAt?: string;
            /** Present on a message in a dead queue. */
            dead?: components["schemas"]["Death"];
            messageId?: string;
            /** Format: date-time */
            timestamp?: string;
            contentType?: string;
            contentEncoding?: string;
            correlationId?: string;
            replyTo?: string;
            type?: string;
            appId?: string;
            userId?: string;
            priority?: number;
            ttlMs?: number;
            target: components["schemas"]["DelayTarget"];
            /**
             * The error code of the failed publish to the target.
             * @example unroutable
             */
            reason: string;
        };
        PeekedDelays: {
            messages: components["schemas"]["UndeliverableMessage"][];
        };
        SelectiveRedrive: {
            /** Selects only the messages with these ids. */
            messageIds?: string[];
            /** The most messages to move. Default: `1000`. */
            max?: number;
            /** Selects only the messages whose reason contains this text. */
            reason?: string;
        };
        RedrivenDelays: {
            moved: number;
            /** Selected messages that stay because their target still refuses them. */
            refused: number;
        };
        StreamMessage: {
            /** @example orders */
            exchange: string;
            /** @example order.created */
            routingKey: string;
            /**
             * @example {
             *       "id": 7
             *     }
             */
            body: ({
                [key: string]: unknown;
            } | null) | unknown[] | string | number | boolean;
            /** @enum {string} */
            encoding: "json" | "text" | "base64";
            headers: {
                [key: string]: unknown;
            };
            /** Whether the broker has delivered this copy before. */
            redelivered: boolean;
            /**
             * Starts at 1, and increases with each retry.
             * @example 1
             */
            attempt: number;
            /** On a quorum queue: how many times the broker has delivered this copy before. */
            deliveryCount?: number;
            persistent: boolean;
            /** Use it to settle this delivery, on any replica. */
            receipt?: string;
            /** Format: date-time */
            leaseExpiresAt?: string;
            /** Present on a message in a dead queue. */
            dead?: components["schemas"]["Death"];
            messageId?: string;
            /** Format: date-time */
            timestamp?: string;
            contentType?: string;
            contentEncoding?: string;
            correlationId?: string;
            replyTo?: string;
            type?: string;
            appId?: string;
            userId?: string;
            priority?: number;
            ttlMs?: number;
            /** The position of the message in the stream. */
            offset: number;
        };
        StreamPage: {
            messages: components["schemas"]["StreamMessage"][];
            /**
             * Pass it as `after` for the next page, or as `lastEventId` for events.
             * @example 41
             */
            next: string;
            /** Whether the page reaches the end of the stream. If not, read on, even if it is empty. */
            upToDate: boolean;
            /** Present if messages are missing, typically because retention removed them. */
            gap?: boolean;
        };
        RequestMessage: {
            /** Empty by default. Not allowed when the target is a queue. */
            routingKey?: string;
            /** A UUID by default. */
            messageId?: string;
            /** An RFC 3339 time, stored with a precision of one second. The current time by default. */
            timestamp?: string;
            correlationId?: string;
            /** A queue that you may write to. */
            replyTo?: string;
            type?: string;
            appId?: string;
            priority?: number;
            /** The message expires after this long in a queue. */
            ttlMs?: number;
            /** Whether the broker writes the message to disk. Default: `true`. */
            persistent?: boolean;
            /** If false, an unroutable message returns 200 with `routed: false`. Default: `true`. */
            mandatory?: boolean;
            /** How long to wait before routing the message. */
            delayMs?: number;
            /** Any JSON value. Its keys and numbers are kept as you wrote them. */
            body: ({
                [key: string]: unknown;
            } | null) | unknown[] | string | number | boolean;
            /**
             * By default `text` for a string and `json` for anything else.
             * @enum {string}
             */
            encoding?: "json" | "text" | "base64";
            /** Any JSON values, up to 60,000 bytes. */
            headers?: {
                [key: string]: unknown;
            };
            /** The default depends on `encoding`. */
            contentType?: string;
            contentEncoding?: string;
            /** How long to wait for the reply. The request also expires in its queue after this time. Default: `10000`. */
            timeoutMs?: number;
        };
        ReplyRequest: {
            /** The receipt of the request that you are answering. */
            receipt: string;
            message: components["schemas"]["Message"];
        };
        ListedExchange: {
            name: string;
            type: string;
            durable: boolean;
            autoDelete: boolean;
            internal: boolean;
        };
        ExchangePage: {
            /** Pass it as `cursor` for the next page. */
            next?: string;
            items: components["schemas"]["ListedExchange"][];
        };
        ExchangeRequest: {
            /** Whether it survives a broker restart. Default: `true`. */
            durable?: boolean;
            /** Whether the broker deletes it when its last consumer or binding is removed. Default: `false`. */
            autoDelete?: boolean;
            /** AMQP arguments, as the broker names them. */
            arguments?: {
                [key: string]: unknown;
            };
            /** direct, fanout, topic, headers or a plugin’s type. Default: `"topic"`. */
            type?: string;
            /** Whether only other exchanges may send to it. Default: `false`. */
            internal?: boolean;
            /** The exchange that receives the messages that no binding matches. */
            alternateExchange?: string;
        };
        Named: {
            name: string;
        };
        ListedBinding: {
            source: string;
            routingKey: string;
            arguments: {
                [key: string]: unknown;
            };
        };
        Bindings: {
            items: components["schemas"]["ListedBinding"][];
        };
        PreviewRequest: {
            /** Default: `""`. */
            routingKey?: string;
            /** Only a headers exchange routes by these. */
            headers?: {
                [key: string]: unknown;
            };
        };
        Preview: {
            /** The queues that the message would reach, of those that you may see. */
            queues: string[];
            /** How many queues it would reach that you may not see. */
            hiddenQueues: number;
            /** Whether a live subscription would receive it. */
            subscribed: boolean;
            /** Present if the message could also reach other queues. It says why. */
            detail?: string;
        };
        BindingRequest: {
            /** The exchange that messages come from. */
            source: string;
            /** A key, or a pattern on a topic exchange. Default: `""`. */
            routingKey?: string;
            /** AMQP arguments, as the broker names them. */
            arguments?: {
                [key: string]: unknown;
            };
        };
        Done: Record<string, never>;
        ListedQueue: {
            name: string;
            /** Messages waiting in the queue, excluding leased messages. */
            ready: number;
            /** With `orderBy`: messages that wait in a replica for their turn. They are not counted in `ready`. */
            held?: number;
            consumers: number;
            type: string;
            durable: boolean;
            autoDelete: boolean;
            /** Messages that are delivered and not yet settled. */
            unacked: number;
            /** Acks per second by all clients, from the broker’s latest sample. */
            ackRate: number;
        };
        QueuePage: {
            /** Pass it as `cursor` for the next page. */
            next?: string;
            items: components["schemas"]["ListedQueue"][];
            /** Present if the broker does not provide some of the figures. */
            detail?: string;
        };
        QueueRequest: {
            /** Whether it survives a broker restart. Default: `true`. */
            durable?: boolean;
            /** Whether the broker deletes it when its last consumer or binding is removed. Default: `false`. */
            autoDelete?: boolean;
            /** AMQP arguments, as the broker names them. */
            arguments?: {
                [key: string]: unknown;
            };
            /**
             * Defaults to the vhost’s default queue type, normally classic.
             * @enum {string}
             */
            type?: "classic" | "quorum" | "stream";
            /** Messages expire after this long. */
            messageTtlMs?: number;
            /** The broker deletes the queue after it has been unused for this long. */
            expiresMs?: number;
            maxLength?: number;
            maxLengthBytes?: number;
            /**
             * What happens to a new message when the queue is full.
             * @enum {string}
             */
            overflow?: "drop-head" | "reject-publish" | "reject-publish-dlx";
            maxPriority?: number;
            /** The exchange that receives expired, rejected and overflowing messages. */
            deadLetterExchange?: string;
            deadLetterRoutingKey?: string;
            /** How many times a quorum queue lets a message be requeued. */
            deliveryLimit?: number;
            singleActiveConsumer?: boolean;
            /** A stream keeps messages for at least this long. It removes them one whole segment at a time. */
            maxAgeMs?: number;
            /** The size at which a stream starts a new segment: 500 MB by default. */
            maxSegmentSizeBytes?: number;
            bindings?: components["schemas"]["BindingRequest"][];
        };
        QueueInfo: {
            name: string;
            /** Messages waiting in the queue, excluding leased messages. */
            ready: number;
            /** With `orderBy`: messages that wait in a replica for their turn. They are not counted in `ready`. */
            held?: number;
            consumers: number;
        };
        DeletedQueue: {
            name: string;
            /** The number of messages deleted with the queue. */
            deleted: number;
        };
        ExactChoice: {
            /** Selects only the messages with these ids. */
            messageIds?: string[];
            /** Selects one message for each of these fingerprints from a peek. */
            fingerprints?: string[];
        };
        Purged: {
            purged: number;
        };
        WebhookResult: {
            /** Format: date-time */
            at: string;
            /**
             * `postponed` does not count as an attempt.
             * @enum {string}
             */
            outcome: "delivered" | "retried" | "postponed" | "dead";
            /** @example HTTP 204 */
            detail: string;
        };
        WebhookState: {
            name: string;
            queue: string;
            /** The origin of the webhook’s URL. The rest is omitted because it may be secret. */
            target: string;
            /**
             * `paused`: the target is down, or refuses the gateway. `waiting`: the queue is paused or cannot be read.
             * @enum {string}
             */
            state: "running" | "paused" | "waiting";
            /** Why the webhook is waiting or paused. */
            detail?: string;
            inFlight: number;
            lastResult?: components["schemas"]["WebhookResult"];
            /**
             * Format: date-time
             * Present only while the webhook is paused.
             */
            nextProbeAt?: string;
        };
        WebhookStates: {
            items: components["schemas"]["WebhookState"][];
        };
        InboundResult: {
            /** Format: date-time */
            at: string;
            /** @enum {string} */
            outcome: "published" | "duplicate" | "unrouted" | "handshake" | "unauthenticated" | "unread" | "invalid" | "failed";
            /** @example github.push */
            routingKey?: string;
            messageId?: string;
            /** Why the call was refused or failed. */
            detail?: string;
        };
        InboundState: {
            name: string;
            provider: string;
            exchange?: string;
            queue?: string;
            /** Up to ten results from this replica, newest first. */
            lastResults: components["schemas"]["InboundResult"][];
        };
        InboundStates: {
            items: components["schemas"]["InboundState"][];
        };
        Received: {
            /** The provider’s delivery id, if it sent one. */
            messageId?: string;
            /** False if the event was not routed to any queue. */
            routed?: boolean;
            /** True if the delivery id was seen before, so nothing was published. */
            duplicate?: boolean;
            /** The response to Slack’s URL verification. */
            challenge?: string;
        };
        SnakeCaseProperties: {
            content_type?: string;
            content_encoding?: string;
            headers?: {
                [key: string]: unknown;
            };
            /** The message is persistent only with 2. */
            delivery_mode?: number;
            priority?: number;
            correlation_id?: string;
            reply_to?: string;
            expiration?: string;
            message_id?: string;
            timestamp?: number;
            type?: string;
            /** Not supported. A message that sets it is refused. */
            user_id?: string;
            app_id?: string;
            cluster_id?: string;
        };
        CompatiblePublish: {
            /** Unknown properties are ignored. */
            properties: components["schemas"]["SnakeCaseProperties"];
            routing_key: string;
            payload: string;
            /** @enum {string} */
            payload_encoding: "string" | "base64";
        };
        Routed: {
            routed: boolean;
        };
        CompatibleError: {
            /** @example bad_request */
            error: string;
            /** The cause, and for a publish whether a retry is safe. */
            reason: string;
        };
        CompatibleGet: {
            /** A response contains at most 10,000 messages or 16 MiB. */
            count: number;
            /** @enum {string} */
            ackmode: "ack_requeue_true" | "ack_requeue_false" | "reject_requeue_true" | "reject_requeue_false";
            /** @enum {string} */
            encoding: "auto" | "base64";
            /** Truncates each payload to this many bytes. */
            truncate?: number;
        };
        GotMessage: {
            payload_bytes: number;
            redelivered: boolean;
            exchange: string;
            routing_key: string;
            /** The number of ready messages behind this one. */
            message_count: number;
            /** An empty array if the message has no properties, as in RabbitMQ. */
            properties: {
                [key: string]: unknown;
            } | unknown[];
            payload: string;
            /** @enum {string} */
            payload_encoding: "string" | "base64";
        };
        Run: {
            /** Format: date-time */
            dueAt: string;
            /** Format: date-time */
            publishedAt?: string;
            /** @example nightly@2026-01-31T02:00:00.000Z */
            messageId: string;
            /**
             * Stays `published` if an AMQP client consumes the message.
             * @enum {string}
             */
            status: "published" | "missed" | "unroutable" | "running" | "completed" | "retrying" | "failed";
            /** How many times the message was delivered to a worker. */
            attempts: number;
            /** Format: date-time */
            finishedAt?: string;
            detail?: string;
        };
        ScheduleResult: {
            /**
             * Format: date-time
             * When the tick was due.
             */
            tick: string;
            /** Format: date-time */
            at: string;
            /**
             * `confirmed`, `missed`, or an error code.
             * @example confirmed
             */
            outcome: string;
            /** @example nightly@2026-01-31T02:00:00.000Z */
            messageId: string;
        };
        ScheduleState: {
            name: string;
            /**
             * A schedule from `CONFIG_FILE` is read-only.
             * @enum {string}
             */
            source: "api" | "config";
            exchange?: string;
            queue?: string;
            /**
             * When the schedule fires, in English.
             * @example At 03:00, Monday through Friday
             */
            description: string;
            paused: boolean;
            /** @enum {string} */
            catchUp: "latest" | "none";
            /**
             * Format: date-time
             * Absent while the schedule is paused, and after its last run.
             */
            nextRunAt?: string;
            /** Why the current run is late, while it is being retried. */
            detail?: string;
            lastRun?: components["schemas"]["Run"];
            /** The message as it was saved. Omitted in lists, and for schedules from `CONFIG_FILE`, where it may contain a secret. */
            message?: {
                [key: string]: unknown;
            };
            cron: string;
            timezone: string;
            /** Present if another cron dialect reads the expression differently. */
            warning?: string;
            /** Only for schedules from `CONFIG_FILE`: the last tick that any replica fired since this replica started. */
            lastResult?: components["schemas"]["ScheduleResult"];
        };
        OneOffState: {
            name: string;
            /**
             * A schedule from `CONFIG_FILE` is read-only.
             * @enum {string}
             */
            source: "api" | "config";
            exchange?: string;
            queue?: string;
            /**
             * When the schedule fires, in English.
             * @example At 03:00, Monday through Friday
             */
            description: string;
            paused: boolean;
            /** @enum {string} */
            catchUp: "latest" | "none";
            /**
             * Format: date-time
             * Absent while the schedule is paused, and after its last run.
             */
            nextRunAt?: string;
            /** Why the current run is late, while it is being retried. */
            detail?: string;
            lastRun?: components["schemas"]["Run"];
            /** The message as it was saved. Omitted in lists, and for schedules from `CONFIG_FILE`, where it may contain a secret. */
            message?: {
                [key: string]: unknown;
            };
            /** Format: date-time */
            at: string;
            /** The time zone in which the console shows `at`. It does not change when the schedule runs. */
            displayTimezone?: string;
        };
        ScheduleStates: {
            /** Sorted by name. */
            items: (components["schemas"]["ScheduleState"] | components["schemas"]["OneOffState"])[];
            /** Pass it as `cursor` for the next page. */
            next?: string;
        };
        ScheduleRequest: {
            /** Set either this or `queue`. */
            exchange?: string;
            queue?: string;
            /** The same as for a publish, but without `messageId`. */
            message: components["schemas"]["Message"];
            /**
             * Whether the newest tick that was missed during an outage still runs. Default: `"latest"`.
             * @enum {string}
             */
            catchUp?: "latest" | "none";
            /** Five fields, or six with seconds first. Set either this or `at`. */
            cron?: string;
            /** The time zone of `cron`. UTC by default. */
            timezone?: string;
            /** Runs once, at this RFC 3339 time, or now if that has passed. */
            at?: string;
            /** The time zone in which the console shows `at`. It does not change when the schedule runs. */
            displayTimezone?: string;
            /** Default: `false`. */
            paused?: boolean;
            /** If set, it must match the name in the path. */
            name?: string;
            /** Ignored, so that a `GET` response can be saved again. */
            source?: string;
            /** Ignored, so that a `GET` response can be saved again. */
            nextRunAt?: string;
            /** Ignored, so that a `GET` response can be saved again. */
            detail?: string;
            /** Ignored, so that a `GET` response can be saved again. */
            description?: string;
            /** Ignored, so that a `GET` response can be saved again. */
            warning?: string;
            /** Ignored, so that a `GET` response can be saved again. */
            lastRun?: {
                [key: string]: unknown;
            };
        };
        Cancelled: {
            name: string;
            /** For a one-off schedule, true only if its message never was and never will be published. */
            cancelled: boolean;
        };
        Runs: {
            /** Newest first. */
            items: components["schemas"]["Run"][];
            /** Pass it as `cursor` for the next page. */
            next?: string;
        };
        Health: {
            /** @enum {string} */
            status: "ok";
        };
        Readiness: {
            /** @enum {string} */
            status: "ok";
            /**
             * The broker’s reason, while an alarm blocks publishing.
             * @example low on memory
             */
            blocked?: string;
        };
        About: {
            /** Your name in metrics and logs. */
            caller: string;
            /** Whether you have the `monitor` scope. */
            canMonitor: boolean;
            /** Whether your scopes cover every queue. */
            seesAllQueues: boolean;
            /** Whether `MANAGEMENT_URL` is set. Listing needs it. */
            hasManagementApi: boolean;
            /** Whether there is a database. Changing schedules and queue controls needs it. */
            hasDatabase: boolean;
        };
        pullQuery: {
            /**
             * Returns the exact bytes of every body, as base64.
             * @enum {string}
             */
            encoding?: "base64";
        };
        queueEventsQuery: {
            /**
             * Returns the exact bytes of every body, as base64.
             * @enum {string}
             */
            encoding?: "base64";
            /** A token from POST /v1/tokens, for clients that cannot set a header. */
            access_token?: string;
            /** The most unsettled messages at once: 10 by default, 500 with autoAck. */
            prefetch?: number;
            /** How long you have to settle each message: 30,000 by default, at most MAX_LEASE_MS. */
            leaseMs?: number;
            /** If set, an expired lease counts as a failed attempt, like a `retry` with this `maxAttempts`. */
            maxAttempts?: number;
            /**
             * Acks once an event is written. A message can then be lost.
             * @default false
             */
            autoAck?: boolean;
        };
        publishRawToExchangeQuery: {
            /** Empty by default. Not allowed when the target is a queue. */
            routingKey?: string;
            /** A UUID by default. */
            messageId?: string;
            /** An RFC 3339 time, stored with a precision of one second. The current time by default. */
            timestamp?: string;
            correlationId?: string;
            /** A queue that you may write to. */
            replyTo?: string;
            type?: string;
            appId?: string;
            priority?: number;
            /** The message expires after this long in a queue. */
            ttlMs?: number;
            /**
             * Whether the broker writes the message to disk.
             * @default true
             */
            persistent?: boolean;
            /**
             * If false, an unroutable message returns 200 with `routed: false`.
             * @default true
             */
            mandatory?: boolean;
            /** How long to wait before routing the message. */
            delayMs?: number;
            /** Reads the request as a CloudEvent, in binary or structured mode. */
            cloudEvents?: boolean;
        };
        publishRawToQueueQuery: {
            /** Empty by default. Not allowed when the target is a queue. */
            routingKey?: string;
            /** A UUID by default. */
            messageId?: string;
            /** An RFC 3339 time, stored with a precision of one second. The current time by default. */
            timestamp?: string;
            correlationId?: string;
            /** A queue that you may write to. */
            replyTo?: string;
            type?: string;
            appId?: string;
            priority?: number;
            /** The message expires after this long in a queue. */
            ttlMs?: number;
            /**
             * Whether the broker writes the message to disk.
             * @default true
             */
            persistent?: boolean;
            /**
             * If false, an unroutable message returns 200 with `routed: false`.
             * @default true
             */
            mandatory?: boolean;
            /** How long to wait before routing the message. */
            delayMs?: number;
            /** Reads the request as a CloudEvent, in binary or structured mode. */
            cloudEvents?: boolean;
        };
        exchangeEventsQuery: {
            /**
             * Returns the exact bytes of every body, as base64.
             * @enum {string}
             */
            encoding?: "base64";
            /** A token from POST /v1/tokens, for clients that cannot set a header. */
            access_token?: string;
            /** Topic patterns. By default, every key that you may read. */
            routingKey?: string[];
            /**
             * Names each event after this field of its message.
             * @enum {string}
             */
            eventName?: "routingKey" | "type";
            /**
             * Sends only the body: JSON and text as they are, and anything else as base64.
             * @enum {string}
             */
            data?: "body";
            /**
             * How the `header.Name=value` parameters combine.
             * @default all
             * @enum {string}
             */
            match?: "all" | "any";
        };
        streamEventsQuery: {
            /**
             * Returns the exact bytes of every body, as base64.
             * @enum {string}
             */
            encoding?: "base64";
            /** A token from POST /v1/tokens, for clients that cannot set a header. */
            access_token?: string;
            /** Topic patterns. By default, every key that you may read. */
            routingKey?: string[];
            /**
             * Names each event after this field of its message.
             * @enum {string}
             */
            eventName?: "routingKey" | "type";
            /**
             * Sends only the body: JSON and text as they are, and anything else as base64.
             * @enum {string}
             */
            data?: "body";
            /**
             * `next`, `first`, an offset or an RFC 3339 time.
             * @default next
             */
            from?: string;
            /** Resumes after this id. The Last-Event-ID header overrides this parameter, and both override `from`. */
            lastEventId?: string;
            /** How eventsource-polyfill sends the Last-Event-ID header. */
            evs_last_event_id?: string;
        };
        streamMessagesQuery: {
            /**
             * Returns the exact bytes of every body, as base64.
             * @enum {string}
             */
            encoding?: "base64";
            /**
             * `next`, `first`, an offset or an RFC 3339 time.
             * @default first
             */
            from?: string;
            /** The `next` of an earlier response, or an event id. It overrides `from`. */
            after?: string;
            /** Topic patterns. By default, every key that you may read. */
            routingKey?: string[];
            /**
             * The most messages to return.
             * @default 100
             */
            max?: number;
            /**
             * How long to wait if there is no message to return.
             * @default 0
             */
            waitMs?: number;
        };
        requestViaExchangeQuery: {
            /**
             * Returns the exact bytes of every body, as base64.
             * @enum {string}
             */
            encoding?: "base64";
        };
        requestViaQueueQuery: {
            /**
             * Returns the exact bytes of every body, as base64.
             * @enum {string}
             */
            encoding?: "base64";
        };
        listExchangesQuery: {
            /** @default 100 */
            limit?: number;
            /** The `next` value of the previous page. */
            cursor?: string;
        };
        deleteExchangeQuery: {
            /**
             * Delete only if the exchange has no bindings, or the queue has no consumers.
             * @default false
             */
            ifUnused?: boolean;
        };
        listQueuesQuery: {
            /** @default 100 */
            limit?: number;
            /** The `next` value of the previous page. */
            cursor?: string;
        };
        deleteQueueQuery: {
            /**
             * Delete only if the exchange has no bindings, or the queue has no consumers.
             * @default false
             */
            ifUnused?: boolean;
            /**
             * Delete only if the queue has no ready messages.
             * @default false
             */
            ifEmpty?: boolean;
        };
        listSchedulesQuery: {
            /** 100 by default. */
            limit?: number;
            /** The `next` value of the previous page. */
            cursor?: string;
            /** Only names that begin with this. */
            prefix?: string;
        };
        listRunsQuery: {
            /** 100 by default. */
            limit?: number;
            /** The `next` value of the previous page. */
            cursor?: string;
        };
        getReadinessQuery: {
            /**
             * Stay ready during a broker outage, if the replica has connected before. A load balancer with no ready replica returns its own 503, after which EventSource never reconnects.
             * @default false
             */
            throughOutages?: boolean;
        };
    };
    responses: never;
    parameters: never;
    requestBodies: never;
    headers: never;
    pathItems: never;
}
export type $defs = Record<string, never>;
export type operations = Record<string, never>;
