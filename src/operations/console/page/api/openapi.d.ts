// Made by: npx tsx scripts/console-types.ts
export type paths = Record<string, never>;
export type webhooks = Record<string, never>;
export interface components {
    schemas: {
        FieldError: {
            field: string;
            message: string;
            index?: number;
        };
        ProblemDetails: {
            type: string;
            title: string;
            status: 400 | 401 | 403 | 404 | 408 | 409 | 410 | 413 | 422 | 429 | 500 | 501 | 503 | 504;
            code: "invalid-request" | "unauthenticated" | "forbidden" | "exchange-not-found" | "queue-not-found" | "schedule-not-found" | "route-not-found" | "request-timeout" | "topology-conflict" | "queue-locked" | "wrong-queue-type" | "idempotency-conflict" | "schedule-read-only" | "lease-lost" | "too-large" | "unroutable" | "schema-violation" | "overloaded" | "rate-limited" | "internal-error" | "not-configured" | "broker-unavailable" | "broker-blocked" | "broker-rejected" | "database-unavailable" | "target-unavailable" | "unreadable-message" | "shutting-down" | "confirm-timeout" | "reply-timeout";
            detail: string;
            errors?: components["schemas"]["FieldError"][];
            published?: "no" | "maybe";
            acked?: {
                [key: string]: unknown;
            }[];
        };
        PullRequest: {
            encoding?: "base64";
            ack?: string[];
            max?: number;
            waitMs?: number;
            leaseMs?: number;
            maxAttempts?: number;
            autoAck?: boolean;
        };
        Death: {
            reason?: string;
            at: string;
            attempts: number;
        };
        Delivery: {
            exchange: string;
            routingKey: string;
            body: ({
                [key: string]: unknown;
            } | null) | unknown[] | string | number | boolean;
            encoding: "json" | "text" | "base64";
            headers: {
                [key: string]: unknown;
            };
            redelivered: boolean;
            attempt: number;
            deliveryCount?: number;
            persistent: boolean;
            receipt?: string;
            leaseExpiresAt?: string;
            dead?: components["schemas"]["Death"];
            messageId?: string;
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
            acked?: (components["schemas"]["Settled"] | components["schemas"]["NotSettled"])[];
        };
        Receipts: {
            receipts: string[];
        };
        Settled: {
            status: 200;
            receipt: string;
            leaseExpiresAt?: string;
            outcome?: "retried" | "dead";
        };
        NotSettled: {
            type: string;
            title: string;
            status: 400 | 401 | 403 | 404 | 408 | 409 | 410 | 413 | 422 | 429 | 500 | 501 | 503 | 504;
            code: "invalid-request" | "unauthenticated" | "forbidden" | "exchange-not-found" | "queue-not-found" | "schedule-not-found" | "route-not-found" | "request-timeout" | "topology-conflict" | "queue-locked" | "wrong-queue-type" | "idempotency-conflict" | "schedule-read-only" | "lease-lost" | "too-large" | "unroutable" | "schema-violation" | "overloaded" | "rate-limited" | "internal-error" | "not-configured" | "broker-unavailable" | "broker-blocked" | "broker-rejected" | "database-unavailable" | "target-unavailable" | "unreadable-message" | "shutting-down" | "confirm-timeout" | "reply-timeout";
            detail: string;
            errors?: components["schemas"]["FieldError"][];
            published?: "no" | "maybe";
            acked?: {
                [key: string]: unknown;
            }[];
            receipt: string;
        };
        SettleResults: {
            results: (components["schemas"]["Settled"] | components["schemas"]["NotSettled"])[];
        };
        ExtendRequest: {
            receipts: string[];
            leaseMs: number;
        };
        Message: {
            routingKey?: string;
            messageId?: string;
            timestamp?: string;
            correlationId?: string;
            replyTo?: string;
            type?: string;
            appId?: string;
            priority?: number;
            ttlMs?: number;
            persistent?: boolean;
            mandatory?: boolean;
            delayMs?: number;
            body: ({
                [key: string]: unknown;
            } | null) | unknown[] | string | number | boolean;
            encoding?: "json" | "text" | "base64";
            headers?: {
                [key: string]: unknown;
            };
            contentType?: string;
            contentEncoding?: string;
        };
        Published: {
            messageId: string;
            routed?: boolean;
            deliverAt?: string;
        };
        Batch: {
            messages: components["schemas"]["Message"][];
        };
        BatchSuccess: {
            messageId: string;
            routed?: boolean;
            deliverAt?: string;
            status: 200;
        };
        BatchResults: {
            results: (components["schemas"]["BatchSuccess"] | components["schemas"]["ProblemDetails"])[];
        };
        TokenRequest: {
            scopes: string[];
            ttlMs?: number;
            maxClients?: number;
        };
        Token: {
            token: string;
            expiresAt: string;
        };
        PeekRequest: {
            encoding?: "base64";
            max?: number;
        };
        Peeked: {
            messages: components["schemas"]["Delivery"][];
        };
        RetryRequest: {
            receipts: string[];
            delayMs?: number;
            maxAttempts?: number;
            reason?: string;
        };
        RedriveRequest: {
            messageIds?: string[];
            max?: number;
            reason?: string;
            from?: string;
        };
        Redriven: {
            moved: number;
            detail?: string;
        };
        DelayCounts: {
            waiting: number;
            undeliverable: number;
        };
        DelayTarget: {
            queue?: string;
            exchange?: string;
            routingKey?: string;
        };
        UndeliverableMessage: {
            exchange: string;
            routingKey: string;
            body: ({
                [key: string]: unknown;
            } | null) | unknown[] | string | number | boolean;
            encoding: "json" | "text" | "base64";
            headers: {
                [key: string]: unknown;
            };
            redelivered: boolean;
            attempt: number;
            deliveryCount?: number;
            persistent: boolean;
            receipt?: string;
            leaseExpiresAt?: string;
            dead?: components["schemas"]["Death"];
            messageId?: string;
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
            reason: string;
        };
        PeekedDelays: {
            messages: components["schemas"]["UndeliverableMessage"][];
        };
        SelectiveRedrive: {
            messageIds?: string[];
            max?: number;
            reason?: string;
        };
        RedrivenDelays: {
            moved: number;
            refused: number;
        };
        RequestMessage: {
            routingKey?: string;
            messageId?: string;
            timestamp?: string;
            correlationId?: string;
            replyTo?: string;
            type?: string;
            appId?: string;
            priority?: number;
            ttlMs?: number;
            persistent?: boolean;
            mandatory?: boolean;
            delayMs?: number;
            body: ({
                [key: string]: unknown;
            } | null) | unknown[] | string | number | boolean;
            encoding?: "json" | "text" | "base64";
            headers?: {
                [key: string]: unknown;
            };
            contentType?: string;
            contentEncoding?: string;
            timeoutMs?: number;
        };
        ReplyRequest: {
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
            next?: string;
            items: components["schemas"]["ListedExchange"][];
        };
        ExchangeRequest: {
            durable?: boolean;
            autoDelete?: boolean;
            arguments?: {
                [key: string]: unknown;
            };
            type?: string;
            internal?: boolean;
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
        BindingRequest: {
            source: string;
            routingKey?: string;
            arguments?: {
                [key: string]: unknown;
            };
        };
        Done: Record<string, never>;
        ListedQueue: {
            name: string;
            ready: number;
            consumers: number;
            type: string;
            durable: boolean;
            autoDelete: boolean;
            unacked: number;
            ackRate: number;
        };
        QueuePage: {
            next?: string;
            items: components["schemas"]["ListedQueue"][];
            detail?: string;
        };
        QueueRequest: {
            durable?: boolean;
            autoDelete?: boolean;
            arguments?: {
                [key: string]: unknown;
            };
            type?: "classic" | "quorum" | "stream";
            messageTtlMs?: number;
            expiresMs?: number;
            maxLength?: number;
            maxLengthBytes?: number;
            overflow?: "drop-head" | "reject-publish" | "reject-publish-dlx";
            maxPriority?: number;
            deadLetterExchange?: string;
            deadLetterRoutingKey?: string;
            deliveryLimit?: number;
            singleActiveConsumer?: boolean;
            maxAgeMs?: number;
            bindings?: components["schemas"]["BindingRequest"][];
        };
        QueueInfo: {
            name: string;
            ready: number;
            consumers: number;
        };
        DeletedQueue: {
            name: string;
            deleted: number;
        };
        Choice: {
            messageIds?: string[];
        };
        Purged: {
            purged: number;
        };
        WebhookResult: {
            at: string;
            outcome: "delivered" | "retried" | "postponed" | "dead";
            detail: string;
        };
        WebhookState: {
            name: string;
            queue: string;
            target: string;
            state: "running" | "paused" | "waiting";
            detail?: string;
            inFlight: number;
            lastResult?: components["schemas"]["WebhookResult"];
            nextProbeAt?: string;
        };
        WebhookStates: {
            items: components["schemas"]["WebhookState"][];
        };
        InboundResult: {
            at: string;
            outcome: "published" | "duplicate" | "unrouted" | "handshake" | "unauthenticated" | "unread" | "invalid" | "failed";
            routingKey?: string;
            messageId?: string;
            detail?: string;
        };
        InboundState: {
            name: string;
            provider: string;
            exchange?: string;
            queue?: string;
            lastResults: components["schemas"]["InboundResult"][];
        };
        InboundStates: {
            items: components["schemas"]["InboundState"][];
        };
        Received: {
            messageId?: string;
            routed?: boolean;
            duplicate?: boolean;
            challenge?: string;
        };
        SnakeCaseProperties: {
            content_type?: string;
            content_encoding?: string;
            headers?: {
                [key: string]: unknown;
            };
            delivery_mode?: number;
            priority?: number;
            correlation_id?: string;
            reply_to?: string;
            expiration?: string;
            message_id?: string;
            timestamp?: number;
            type?: string;
            user_id?: string;
            app_id?: string;
            cluster_id?: string;
        };
        CompatiblePublish: {
            properties: components["schemas"]["SnakeCaseProperties"];
            routing_key: string;
            payload: string;
            payload_encoding: "string" | "base64";
        };
        Routed: {
            routed: boolean;
        };
        CompatibleError: {
            error: string;
            reason: string;
        };
        CompatibleGet: {
            count: number;
            ackmode: "ack_requeue_true" | "ack_requeue_false" | "reject_requeue_true" | "reject_requeue_false";
            encoding: "auto" | "base64";
            truncate?: number;
        };
        GotMessage: {
            payload_bytes: number;
            redelivered: boolean;
            exchange: string;
            routing_key: string;
            message_count: number;
            properties: {
                [key: string]: unknown;
            } | unknown[];
            payload: string;
            payload_encoding: "string" | "base64";
        };
        Run: {
            dueAt: string;
            publishedAt?: string;
            messageId: string;
            status: "published" | "missed" | "unroutable" | "running" | "completed" | "retrying" | "failed";
            attempts: number;
            finishedAt?: string;
            detail?: string;
        };
        ScheduleResult: {
            tick: string;
            at: string;
            outcome: string;
            messageId: string;
        };
        ScheduleState: {
            name: string;
            source: "api" | "config";
            exchange?: string;
            queue?: string;
            description: string;
            paused: boolean;
            catchUp: "latest" | "none";
            nextRunAt?: string;
            detail?: string;
            lastRun?: components["schemas"]["Run"];
            message?: {
                [key: string]: unknown;
            };
            cron: string;
            timezone: string;
            warning?: string;
            lastResult?: components["schemas"]["ScheduleResult"];
        };
        OneOffState: {
            name: string;
            source: "api" | "config";
            exchange?: string;
            queue?: string;
            description: string;
            paused: boolean;
            catchUp: "latest" | "none";
            nextRunAt?: string;
            detail?: string;
            lastRun?: components["schemas"]["Run"];
            message?: {
                [key: string]: unknown;
            };
            at: string;
        };
        ScheduleStates: {
            items: (components["schemas"]["ScheduleState"] | components["schemas"]["OneOffState"])[];
            next?: string;
        };
        ScheduleRequest: {
            exchange?: string;
            queue?: string;
            message: components["schemas"]["Message"];
            catchUp?: "latest" | "none";
            cron?: string;
            timezone?: string;
            at?: string;
            paused?: boolean;
            name?: string;
            source?: string;
            nextRunAt?: string;
            detail?: string;
            description?: string;
            warning?: string;
            lastRun?: {
                [key: string]: unknown;
            };
        };
        Cancelled: {
            name: string;
            cancelled: boolean;
        };
        Runs: {
            items: components["schemas"]["Run"][];
            next?: string;
        };
        Health: {
            status: "ok";
        };
        Readiness: {
            status: "ok";
            blocked?: string;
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
