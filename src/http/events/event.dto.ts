import { ApiProperty } from '@nestjs/swagger';

/** The data of a `gap` event. */
export class Gap {
  @ApiProperty({ description: 'Why messages may have been missed.' }) detail!: string;
}
